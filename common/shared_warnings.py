"""Saying once a warning that several indicators of a programme have."""

from collections.abc import Mapping, Sequence


def by_indicator(warnings: Mapping[str, Sequence[str]], separator: str = ", ") -> list[str]:
    """List each warning once. It begins with the indicators that have it, unless all of them do."""
    owners: dict[str, list[str]] = {}
    for name, texts in warnings.items():
        for text in dict.fromkeys(texts):
            owners.setdefault(text, []).append(name)
    is_general = {text: len(names) == len(warnings) > 1 for text, names in owners.items()}
    return [text if is_general[text] else f"{separator.join(names)}: {text}" for text, names in owners.items()]
