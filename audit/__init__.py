"""Run folders: manifest, publishing, verification and comparison.

Internal: any name here may change in any release.
"""

__all__: list[str] = []
