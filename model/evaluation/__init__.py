"""Scores and cross-validation, for the mixture and for the risk model."""
