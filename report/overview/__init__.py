"""What a programme publishes beside its indicators: the overview, and one page for each hospital."""
