"""Readers of ICD-9-CM, ICD-10 and ATC codes. They check a code's form, and not that one country's table has it."""

import re
import unicodedata
from typing import NamedTuple

from ...common.native_tables import ICD10_MARK

# ICD-9-CM has no E code between E030 and E800, so E119 can only be ICD-10's E11.9.
_ICD9 = re.compile(r"[0-9]{3,5}|V[0-9]{2,4}|E(0[0-3][0-9]|[89][0-9]{2})[0-9]?")
_ICD10 = re.compile(r"([A-Z][0-9]{2}|[CDIJMOZ][0-9][AB]|QA[0-9])[.,]?([0-9A-Z]{0,4})[+!]?")
_DOTTED = re.compile(r"([VE]?)([0-9]{1,3})(?:[.,]([0-9]{0,2}))?")
_NUMBER = re.compile(r"[0-9]{4,5}[.,]0+|[0-9]{1,2}[.,'\s][0-9]{3}|[0-9][.,][0-9]+[Ee]\+?[0-9]+")
ATC = re.compile(r"[A-Z]([0-9]{2}([A-Z]([A-Z]([0-9]{2})?)?)?)?")
# A comma before one or two digits is a decimal mark. Any other comma separates codes. The marks of ICD-10 end a code,
# as in E11.2†N08.3*, and a plus sign may stand for the dagger.
_SEPARATORS = re.compile(r"(?:[\s;|/*†'\"\[\]-]|[+!](?=[A-Z])|,(?![0-9]{1,2}(?![0-9.])))+")


class Codes(NamedTuple):
    """What one cell holds."""

    valid: tuple[str, ...]
    """Undotted and in capitals. An ICD-10 code has its mark."""
    foreign: bool = False
    """It has a code that can only be of the other system of diagnoses."""
    malformed: bool = False
    dotted: bool = False
    short: bool = False
    """A code may have been cut: it has three digits, or is not a whole ATC code."""
    sure: bool = False
    """It has a code that can only be of its own system."""


def was_a_number(text: str | None) -> bool:
    """Tell whether an undotted code has been formatted as a number: 4280.0, 4,280, 4 280 or 4.28E+03."""
    return bool(text and _NUMBER.fullmatch(text))


def read_diagnoses(text: str | None) -> Codes:
    if was_a_number(text):
        return Codes((), malformed=True)
    valid, icd10, malformed = [], False, False
    for token in _tokens(text):
        if (code := _icd9(token)) is not None:
            valid.append(code)
        elif _ICD10.fullmatch(token):
            icd10 = True
        else:
            malformed = True
    dotted = any(re.search("[0-9][.,][0-9]", token) for token in _tokens(text))
    short, sure = any(len(code) == 3 for code in valid), any(map(str.isdecimal, valid))
    return Codes(tuple(valid), icd10, malformed, dotted, short, sure)


def read_icd10(text: str | None) -> Codes:
    valid, icd9, malformed, sure = [], False, False, False
    for token in _tokens(text):
        if parts := _ICD10.fullmatch(token):
            valid.append(ICD10_MARK + parts[1] + parts[2])
            sure |= _icd9(token) is None
        elif _icd9(token):
            icd9 = True
        else:
            malformed = True
    short = any(len(code) == len(ICD10_MARK) + 3 for code in valid)
    return Codes(tuple(valid), icd9, malformed, short=short, sure=sure)


def read_version(text: str | None) -> bool | None:
    """Tell whether a record is in ICD-10, from the number 10 or a name such as ICD-10-CM."""
    found = re.fullmatch(r"(?:ICD[-_ ]?)?0?(9|10)(?:[.,]0+|[-_ ]?[A-Z]{2})?", (text or "").upper())
    if text is not None and not found:
        raise ValueError
    return found and found[1] == "10"


def _icd9(token: str) -> str | None:
    if parts := _DOTTED.fullmatch(token):
        letter, category, detail = parts[1], parts[2], parts[3] or ""
        if not letter:
            # A spreadsheet drops the zeros of 018.82. A bare 0 is its way of writing nothing.
            token = category.zfill(3) + detail if int(category) else ""
        elif parts[3] is not None:
            token = letter + category + detail if len(category) == (2 if letter == "V" else 3) else ""
    return token if _ICD9.fullmatch(token) else None


def read_drugs(text: str | None) -> Codes:
    if text is not None and ATC.fullmatch(spaced := text.upper().replace(" ", "")):
        return Codes((spaced,), short=len(spaced) < 7)
    tokens = _tokens(text)
    valid = tuple(token for token in tokens if len(token) > 1 and ATC.fullmatch(token))
    return Codes(valid, malformed=len(valid) < len(tokens), short=any(len(code) < 7 for code in valid))


def _tokens(text: str | None) -> list[str]:
    return [token for token in _SEPARATORS.split(unicodedata.normalize("NFKC", text or "").upper()) if token]
