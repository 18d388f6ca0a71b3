"""Users' files, as they saved them, turned into typed tables.

Internal: any name here may change in any release.
"""

__all__: list[str] = []
