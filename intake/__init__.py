"""Users' files, as they saved them, turned into typed tables. Every name here is internal."""
