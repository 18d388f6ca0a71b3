"""Drawing a table on a Matplotlib axis. The library gives these exact tables, and the report rounded ones.

Internal: any name here may change in any release.
"""

__all__: list[str] = []
