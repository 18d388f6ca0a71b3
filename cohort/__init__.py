"""Code lists, cohort rules, attrition and the synthetic extract.

Internal: any name here may change in any release.
"""

__all__: list[str] = []
