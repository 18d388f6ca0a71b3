"""Arrays, Newton's method, compiled loops and workers. Nothing here knows of survival models."""
