"""Which kinds of patients are there? The mixture, with its search, its uncertainty and its predictions."""
