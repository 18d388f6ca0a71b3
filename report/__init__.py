"""Disclosure control, tables, figures and the HTML page.

Internal: any name here may change in any release.
"""

__all__: list[str] = []
