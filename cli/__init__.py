"""Commands and terminal output. Every name here is internal."""
