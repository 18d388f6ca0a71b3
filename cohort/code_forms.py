"""How an entry of a code list is written: a prefix or a range, and perhaps a rule on the rest of the code."""

import re
from typing import NamedTuple

DIAGNOSIS_SYSTEMS = {"icd9cm": "ICD-9-CM", "icd10": "ICD-10"}

_FORMS = {
    "icd9cm": (r"[0-9]{3}(\.?[0-9]{1,2})?|V[0-9]{2}(\.?[0-9]{1,2})?|E[0-9]{3}(\.?[0-9])?", "428, 018.82 or 480-486"),
    "icd10": (r"([A-Z][0-9][0-9A-Z]|QA[0-9])(\.?[0-9A-Z]{1,4})?", "I50, I11.0 or J12-J18"),
    "atc": (r"[A-Z]([0-9]{2}([A-Z]([A-Z]([0-9]{2})?)?)?)?", "A10 or N05BA"),
}
SYSTEMS = tuple(_FORMS)
_ENTRY = re.compile(r"(?P<codes>.*?)(\s+7TH\s*=\s*(?P<seventh>[0-9A-Z]+)|\s+(?P<exact>EXACTLY))?", re.DOTALL)


class CodeRange(NamedTuple):
    """Without dots. A prefix has equal ends."""

    entry: str
    low: str
    high: str
    seventh: str | None = None
    """A code that has a seventh character matches only if that is one of these."""
    exact: bool = False
    """A longer code does not match."""


def code_range(text: str, system: str) -> CodeRange:
    """Read one entry. An empty code is refused, because as a prefix it would match everything."""
    parts = _ENTRY.fullmatch(text.strip().upper())
    assert parts
    form, examples = _FORMS[system]
    ends = [end.strip() for end in parts["codes"].split("-")]
    if len(ends) > 2 or not all(re.fullmatch(form, end) for end in ends):
        raise ValueError(f"'{text}' is not an {system} code or range. Write it like {examples}, and keep any zeros")
    low, high = ends[0].replace(".", ""), ends[-1].replace(".", "")
    if len(low) != len(high) or low > high:
        raise ValueError(f"the two ends of the range '{text}' must have the same length, with the lower first")
    if low != high and (low[6:].isalpha() or high[6:].isalpha()) and system == "icd10":
        raise ValueError(f"the range '{text}' cannot end in a seventh character. Write it like S72.001-S72.009 7th=A")
    entry = low if low == high else f"{low}-{high}"
    if seventh := parts["seventh"]:
        if system != "icd10" or len(low) > 6:
            raise ValueError(f"in '{text}', 7th= must follow an icd10 code that has at most six characters")
        return CodeRange(f"{entry} 7th={seventh}", low, high, seventh=seventh)
    if parts["exact"]:
        return CodeRange(f"{entry} exactly", low, high, exact=True)
    return CodeRange(entry, low, high)


def drg_entry(text: str) -> CodeRange:
    plain = re.sub(r"(^|:)0+(?=.)", r"\1", text.strip().upper())
    if not re.fullmatch(r"(\w+:)?\w+", plain):
        raise ValueError(f"""'{text}' is not a single DRG. List each one separately, as in ["291", "292"]""")
    return CodeRange(plain, plain, plain)
