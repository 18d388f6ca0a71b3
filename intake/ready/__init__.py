"""Reading a ready table, which has one row for each patient."""
