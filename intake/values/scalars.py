"""Readers of single values. Each gives None for a blank, and raises ValueError for what it cannot read."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

from ...common.native_tables import MAX_AGE
from ...common.spellings import one_spelling

BLANKS = ("", "NA", "N/A", "#N/A", "NULL", "NAN", "NAT", ".", "\\N")
FORMULA_ERRORS = ("#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!", "#RIF!", "#VALORE!", "#NOME?", "#N/D")
"""As a spreadsheet writes them into a text file."""

ROUNDED_NUMBER = r"[0-9]([.,][0-9]+)?[Ee]\+[0-9]+"
"""How a spreadsheet shortens a long id."""

_TRUE = ("1", "S", "SI", "Y", "YES", "T", "TRUE", "VERO")
_FALSE = ("0", "N", "NO", "F", "FALSE", "FALSO")
_FLAGS: dict[Any, bool] = dict.fromkeys(_TRUE, True) | dict.fromkeys(_FALSE, False)
_SEXES: dict[Any, str | None] = (
    dict.fromkeys(("M", "1", "MALE", "MAN", "MASCHIO", "MASCHILE", "UOMO"), "M")
    | dict.fromkeys(("F", "2", "FEMALE", "WOMAN", "FEMMINA", "FEMMINILE", "DONNA"), "F")
    | dict.fromkeys(("U", "UNKNOWN", "NON NOTO", "SCONOSCIUTO"))
)


@lru_cache(maxsize=100_000)
def tidy(text: str | None) -> str | None:
    """Remove padding and a spreadsheet's ="…" wrapper. Return None if the text stands for a missing value."""
    text = (text or "").strip().strip("\ufeff\u200b")
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    return None if text.upper() in BLANKS else text


def is_special_missing(text: str | None) -> bool:
    """Tell whether a value says that something is missing for some reason, which only its owner knows.

    These are the .a to .z of Stata and SAS, a value that an SPSS file declares missing, and the zero date of MySQL.
    """
    return bool(text and re.fullmatch(r"\.[A-Za-z_]|declared missing .+|0000-00-00([ T]00:00:00(\.0+)?)?", text))


def key(text: str) -> str:
    """Remove case, accents, leading zeros and a zero fraction, so that `02`, `2` and `2,0` are the same code."""
    if whole := re.fullmatch(r"(-?)0*([0-9]+)([.,]0*)?", text):
        return whole[1] + whole[2]
    return "".join(c for c in unicodedata.normalize("NFKD", text.upper()) if not unicodedata.combining(c))


def replacing(values: Mapping[str, str]) -> Callable[[str | None], str | None]:
    """Make a function that applies a study's replacements. `""` stands for a blank, and `*` for every other value."""
    by_key = {_replaced_as(old): new for old, new in values.items()}

    def replace(text: str | None) -> str | None:
        if text is None:
            return tidy(by_key.get(""))
        is_a_value = text not in FORMULA_ERRORS and not is_special_missing(text)
        return tidy(by_key.get(_replaced_as(text), by_key.get("*", text) if is_a_value else text))

    return replace


def _replaced_as(text: str) -> str:
    """Return the form in which a value is matched. `99,90` is 99.9, but `1,000` may be a thousand, and is kept."""
    if re.fullmatch(r"-?[1-9][0-9]{0,2}[.,][0-9]{3}", text):
        return text
    fraction = re.fullmatch(r"(-?[0-9]+)[.,]([0-9]*[1-9])0*", text)
    return f"{fraction[1]}.{fraction[2]}" if fraction else key(text)


def read_flag(text: str | None) -> bool | None:
    if text is None or is_special_missing(text):
        return None
    if key(text) not in _FLAGS:
        raise ValueError
    return _FLAGS[key(text)]


def read_sex(text: str | None) -> str | None:
    if text is not None and key(text) not in _SEXES:
        raise ValueError
    return None if text is None else _SEXES[key(text)]


def read_age(text: str | None) -> int | None:
    """Read an age in years, and give the completed years."""
    if text is None:
        return None
    if not (years := re.fullmatch(r"([0-9]{1,3})([.,][0-9]*)?", text)) or int(years[1]) > MAX_AGE:
        raise ValueError
    return int(years[1])


def read_drg(text: str | None) -> str | None:
    """Read a DRG, so that `089` and `89` are the same. A grouper may come before it, as in `MS:291`."""
    return None if text is None else ":".join(key(part.strip()) for part in text.split(":"))


def read_hospital(text: str | None, widths: tuple[int, ...] = ()) -> str | None:
    if text is None:
        return None
    if (text := one_spelling(text)) in FORMULA_ERRORS:
        raise ValueError
    return cut_code(text, widths) if widths else text


def cut_code(text: str, widths: tuple[int, ...]) -> str:
    """Restore a lost leading zero to reach one of the widths, and cut the code to the first of them."""
    if text.isdecimal() and len(text) + 1 in widths:
        text = "0" + text
    if len(text) not in widths:
        raise ValueError
    return text[: widths[0]]
