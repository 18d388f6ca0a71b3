"""Contracts that stop a run, and plausibility checks that warn.

Internal: any name here may change in any release.
"""

__all__: list[str] = []
