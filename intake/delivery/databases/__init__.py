"""Reading the tables of an office's database, without the right to change them, as they were at one moment."""
