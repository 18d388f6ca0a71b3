"""Starts, stochastic EM, and the search of the grid."""
