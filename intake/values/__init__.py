"""Readers of single values: codes, dates, flags and ids."""
