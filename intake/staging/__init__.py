"""From opened files to checked native tables in DuckDB."""
