"""Checks on a fitted mixture, and the warnings that they give."""
