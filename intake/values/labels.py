"""Whether a labelled value of SAS, Stata or SPSS is read by its code or by its label.

Neither is right everywhere. In a sex of 1 "Female" the label is the value. In a DRG of 127 "Heart failure", the
code is.
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping

from .codes import read_diagnoses, read_drugs, read_version
from .dates import is_written_date
from .scalars import key, read_flag, read_sex

LabelReader = Callable[[str], str | None]
"""Gives what to read in a label's place, or nothing where the code is to be read."""

_DEAD = "DEAD DIED DEATH DECEASED EXPIRED EVENT MORTO DECEDUTO DECESSO"
_ALIVE = "ALIVE LIVING SURVIVED CENSORED VIVO CENSURATO"
_FATES: dict[str, str] = dict.fromkeys(_DEAD.split(), "1") | dict.fromkeys(_ALIVE.split(), "0")


def _where_readable(reader: Callable[[str], object]) -> LabelReader:
    def read(label: str) -> str | None:
        try:
            reader(label)
        except ValueError:
            return None
        return label

    return read


def _where(test: Callable[[str], object]) -> LabelReader:
    return lambda label: label if test(label) else None


def is_number(text: str) -> bool:
    return bool(re.fullmatch(r"-?[0-9]+([.,][0-9]+)?", text))


def _fate(label: str) -> str | None:
    return _FATES.get(key(label)) or LABEL_READERS["flag"](label)


LABEL_READERS: dict[str, LabelReader] = {
    "name": lambda label: label,
    "number": _where(is_number),
    "date": _where(is_written_date),
    "sex": _where_readable(read_sex),
    "flag": _where_readable(read_flag),
    "fate": _fate,
    "diagnosis": _where(lambda label: not read_diagnoses(label).malformed),
    "version": _where_readable(read_version),
    "atc": _where(lambda label: not read_drugs(label).malformed),
}


def label_readings(labels: Mapping[str, str], reader: LabelReader, named: Mapping[str, str]) -> dict[str, str]:
    """The codes that give way to their labels. `named` are the study's replacements, which may name either."""
    keys, uses = set(map(key, named)), Counter(labels.values())
    # Stata's encode turns text into arbitrary codes, and keeps the text as their labels.
    if keys & set(map(key, uses)) or all(map(is_number, uses)):
        return dict(labels)
    read = {code: reader(label) for code, label in labels.items() if key(code) not in keys}
    if reader is LABEL_READERS["name"]:  # two hospitals may have one name
        read = {code: f"{name} ({code})" if uses[labels[code]] > 1 else name for code, name in read.items()}
    return {code: text for code, text in read.items() if text}
