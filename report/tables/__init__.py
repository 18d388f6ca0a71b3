"""The release's tables, under disclosure control."""
