"""A module for each stage of a run: typed inputs in, a typed result out. `sequence.py` gives their order."""
