"""Contracts that stop a run, and plausibility checks that warn. Every name here is internal."""
