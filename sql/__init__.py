"""One DuckDB statement a file, named after the table that it makes.

Internal: any name here may change in any release.
"""

__all__: list[str] = []
