"""How an entry of a code list is written: a prefix, or a range on a code's first characters."""

import re
from typing import NamedTuple

DIAGNOSIS_SYSTEMS = {"icd9cm": "ICD-9-CM", "icd10": "ICD-10"}

_FORMS = {
    "icd9cm": (r"[0-9]{3}(\.?[0-9]{1,2})?|V[0-9]{2}(\.?[0-9]{1,2})?|E[0-9]{3}(\.?[0-9])?", "428, 018.82 or 480-486"),
    "icd10": (r"[A-Z][0-9][0-9A-Z](\.?[0-9A-Z]{1,4})?", "I50, I11.0 or J12-J18"),
    "atc": (r"[A-Z]([0-9]{2}([A-Z]([A-Z]([0-9]{2})?)?)?)?", "A10 or N05BA"),
}
SYSTEMS = tuple(_FORMS)


class CodeRange(NamedTuple):
    """Without dots. A prefix has equal ends."""

    entry: str
    low: str
    high: str


def code_range(text: str, system: str) -> CodeRange:
    """Read one entry. An empty code is refused, because as a prefix it would match everything."""
    (form, examples), ends = _FORMS[system], [end.strip() for end in text.upper().split("-")]
    if len(ends) > 2 or not all(re.fullmatch(form, end) for end in ends):
        raise ValueError(f"'{text}' is not an {system} code or range. Write it like {examples}, and keep any zeros")
    low, high = ends[0].replace(".", ""), ends[-1].replace(".", "")
    if len(low) != len(high) or low > high:
        raise ValueError(f"the two ends of the range '{text}' must have the same length, with the lower first")
    return CodeRange(low if low == high else f"{low}-{high}", low, high)


def drg_entry(text: str) -> CodeRange:
    plain = re.sub(r"(^|:)0+(?=.)", r"\1", text.strip().upper())
    if not re.fullmatch(r"(\w+:)?\w+", plain):
        raise ValueError(f"""'{text}' is not a single DRG. List each one separately, as in ["291", "292"]""")
    return CodeRange(plain, plain, plain)
