"""Commands and terminal output.

Internal: any name here may change in any release.
"""

__all__: list[str] = []
