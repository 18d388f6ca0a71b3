"""What a data-quality rule found. Any part may count; validation decides what a count means."""

from typing import NamedTuple


class RuleCount(NamedTuple):
    rule: str
    table: str
    column: str
    checked: int
    failed: int
    first: str = ""
    """Where the first failure is, or what it is."""


def listed(what: str, names: list[str]) -> str:
    """Name the first few failures, for `first`."""
    more = " and more" if len(names) > 6 else ""
    return f"{what}, {', '.join(names[:6])}{more}" if names else ""
