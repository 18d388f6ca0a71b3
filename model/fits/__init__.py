"""The two kinds of model that describe the patients: a mixture chosen from a grid, and Cox's regression."""
