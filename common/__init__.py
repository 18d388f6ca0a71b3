"""The few types and helpers that several parts share. They import no part.

Internal: any name here may change in any release.
"""

__all__: list[str] = []
