"""Deciding whether two spellings are certainly the same hospital or level, or only may be."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u2060\ufeff\u00ad"))
_LOOK_ALIKES = str.maketrans("’‘`´–—‐", "'" * 4 + "---")
_TRUTHS = {"true": "1", "vero": "1", "false": "0", "falso": "0"}


def one_spelling(name: str) -> str:
    """Remove the differences that mean nothing: odd spaces, two forms of an accent, and the .0 of 1001.0."""
    name = " ".join(unicodedata.normalize("NFC", name).translate(_INVISIBLE).split())
    return re.sub(r"^([0-9]+)[.,]00?$", r"\1", name)  # 1.000 may be a thousand


def likeness(name: str) -> str:
    """Remove case, accents, spaces, leading zeros, thousands marks and a final full stop."""
    letters = unicodedata.normalize("NFKD", one_spelling(name).translate(_LOOK_ALIKES).casefold())
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter) and letter != " ").rstrip(".")
    if re.fullmatch(r"[1-9][0-9]{0,2}([.,'][0-9]{3})+", bare):
        return re.sub(r"[.,']", "", bare)
    return re.sub(r"^([0-9]+)[.,]0+$", r"\1", bare).lstrip("0")


def twins(names: Iterable[str]) -> list[tuple[str, str]]:
    """Pair each name with an earlier one that may be the same name in another spelling."""
    first: dict[str, str] = {}
    return [(other, name) for name in dict.fromkeys(names) if (other := first.setdefault(likeness(name), name)) != name]


def listed_twins(pairs: Sequence[tuple[str, str]]) -> str:
    shown = "; ".join(f"'{one}' and '{other}'" for one, other in pairs[:5])
    return f"{shown}; and {len(pairs) - 5:,} more pairs" if len(pairs) > 5 else shown


def fitted_level(value: str, levels: Sequence[str]) -> str | None:
    """Find the one level of a model that a value certainly means: `1.50` is 1.5, and `TRUE` is true or 1."""
    if value in levels:
        return value
    for form in (one_spelling, _meaning):
        if len(found := [level for level in levels if form(level) == form(value)]) == 1:
            return found[0]
    return None


def _meaning(name: str) -> str | float:
    name = _TRUTHS.get(name.casefold(), name)
    is_number = re.fullmatch(r"-?(0|[1-9][0-9]{0,11})(\.[0-9]+|,[0-9]{1,2})?", name)
    return float(name.replace(",", ".")) if is_number else name
