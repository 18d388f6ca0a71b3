"""One DuckDB statement a file, named after the table that it makes. Every name here is internal."""
