"""Whether a labelled column of SAS, Stata or SPSS is read by its codes or by its labels.

Neither is right everywhere. In a sex of 1 "Female" the label is the value. In a DRG of 127 "Heart failure", the
code is.
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from typing import NamedTuple

from .codes import read_diagnoses, read_drugs, read_version
from .dates import is_written_date
from .scalars import key, read_flag, read_sex


class LabelReader(NamedTuple):
    read: Callable[[str], str | None]
    """Gives what to read in a label's place, or nothing for one that means nothing in this kind of column."""
    always: bool = False
    """The codes could stand for anything, so a label that means nothing is refused. Otherwise it is a description."""


def _words(meanings: dict[str, str]) -> dict[str, str]:
    return {word: meaning for meaning, words in meanings.items() for word in words.split()}


_FLAGS = _words({"1": "POSITIVE PRESENT POSITIVO PRESENTE", "0": "NEGATIVE ABSENT NEGATIVO ASSENTE"})
_OUTCOMES = _words(
    {
        "1": "DEAD DIED DEATH DECEASED EXPIRED EVENT MORTO MORTI DECEDUTO DECEDUTI DECESSO",
        "0": "ALIVE LIVING SURVIVED CENSORED VIVO VIVI CENSURATO",
    }
)
_SEXES = _words({"F": "WOMEN FEMALES FEMMINE DONNE", "M": "MEN MALES MASCHI UOMINI"})
_NUMBER = r"-?[0-9]+([.,][0-9]+)?"
_NUMBERED = re.compile(r"([0-9]+)[ .:)=-]+([^\W\d].*)")


def _meaning(reader: Callable[[str], object], words: Mapping[str, str]) -> LabelReader:
    def read(label: str) -> str | None:
        text = numbered[2] if (numbered := _NUMBERED.fullmatch(label)) else label
        try:
            reader(text := words.get(key(text), text))
        except ValueError:
            return None
        return text

    return LabelReader(read, always=True)


def _where(test: Callable[[str], object]) -> LabelReader:
    return LabelReader(lambda label: label if test(label) else None)


def _number(label: str) -> str | None:
    """Return the number in a label such as "6" or "6 Transferred"."""
    numbered = _NUMBERED.fullmatch(label)
    return numbered[1] if numbered else label if re.fullmatch(_NUMBER, label) else None


LABEL_READERS = {
    "name": LabelReader(lambda label: label, always=True),
    "number": LabelReader(_number),
    "date": _where(is_written_date),
    "sex": _meaning(read_sex, _SEXES),
    "flag": _meaning(read_flag, _FLAGS),
    "outcome": _meaning(read_flag, _OUTCOMES),
    "version": _meaning(read_version, {}),
    "diagnosis": _where(lambda label: not read_diagnoses(label).malformed),
    "atc": _where(lambda label: not read_drugs(label).malformed),
}


def label_readings(labels: Mapping[str, str], reader: LabelReader, named: Mapping[str, str]) -> dict[str, str]:
    """Return what to read in place of each code. `named` are the study's replacements, of codes or of labels."""
    keys = set(map(key, named))
    if reader is LABEL_READERS["name"]:  # two hospitals may have one name
        uses = Counter(labels.values())
        labels = {code: f"{name} ({code})" if uses[name] > 1 else name for code, name in labels.items()}
    numbers = {code: _number(label) or label for code, label in labels.items()}
    if keys & set(map(key, labels.values())):  # the study speaks of labels
        return {code: label if key(label) in keys else reader.read(label) or label for code, label in labels.items()}
    if keys & set(map(key, numbers.values())):
        return numbers
    read = {code: reader.read(label) for code, label in labels.items() if key(code) not in keys}
    # Stata's encode turns text into arbitrary codes, and keeps the text as their labels. Then none of them is a value.
    if reader.always or sum(map(bool, read.values())) * 2 > len(read):
        return {code: text or labels[code] for code, text in read.items()}
    return {}


def seem_encoded(labels: Mapping[str, str]) -> bool:
    """Tell whether the codes only count the labels in alphabetical order."""
    return len(labels) > 2 and dict(labels) == {str(n): label for n, label in enumerate(sorted(labels.values()), 1)}
