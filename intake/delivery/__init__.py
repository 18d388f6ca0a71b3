"""Finding a study's tables: in folders, in archives, or in a database."""
