"""Which kinds of patients are there? The mixture, with its search, its uncertainty and its predictions."""

from functools import partial

from ..legacy import moved_class

__getattr__ = partial(moved_class, "mixture")
