"""Invented records, for the demo and the benchmarks."""
