"""The checks that keep one hospital, or one level of a column, from being split in two or merged with another."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

from ..common.spellings import listed_twins, twins
from ..common.user_errors import InputError
from .formats.code_pages import NAME_THE_CODE_PAGE
from .settings import USUAL_CODE_PAGE
from .values.labels import seem_encoded
from .values.scalars import ROUNDED_NUMBER

# No western word has four accented letters in a row, other than a few that repeat one letter.
_OTHER_ALPHABET = re.compile(r"([À-ÿ])(?!\1{3})[À-ÿ]{3}")
_COMMON_ENCODINGS = ("utf-8", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "iso-8859-2", "cp850", "mac-roman")


def check_names(
    names: Iterable[str], labels_by_file: Sequence[Mapping[str, str]], what: str, place: Callable[[str], str]
) -> None:
    """Refuse two spellings of one name, because they would be judged as two hospitals or fitted as two levels."""
    present = dict.fromkeys(names)
    _refuse_damaged_names(present, place)
    if pairs := twins(present):
        raise InputError(
            f"{place(pairs[0][1])}: the {what} {listed_twins(pairs)} differ only in leading zeros, case, accents, "
            "spaces or a full stop. Use one spelling everywhere, or replace one with the other in the setting values."
        )
    # A code may be bare in one file and labelled in another, or labelled anew. Under Stata's encode it means nothing.
    labelled = {label for labels in labels_by_file for label in labels.values()}
    for labels in labels_by_file:
        own = set(labels.values())
        for code, label in labels.items():
            bare = [] if code in labelled else [code]
            others = bare + [
                other[code]
                for other in labels_by_file
                if other.get(code, label) not in own and label not in other.values() and not seem_encoded(other)
            ]
            if label in present and (other := next((name for name in others if name in present), None)):
                raise InputError(
                    f"{place(other)}: '{other}' has the code that another file labels '{label}'. Use the setting "
                    "values to give them the same name if they are the same, or to rename one if they are not."
                )


def _refuse_damaged_names(names: Collection[str], place: Callable[[str], str]) -> None:
    for name in names:
        if re.fullmatch(ROUNDED_NUMBER, name):
            raise InputError(
                f"{place(name)}: the code has been rounded to '{name}', so different codes may have become one. Export "
                "the column again as text."
            )
        if _OTHER_ALPHABET.search(name):
            raise InputError(
                f"{place(name)}: '{name}' seems to be in another alphabet, such as the Cyrillic of cp1251, and to have "
                f"been read in the wrong code page. Save the file as UTF-8, or {NAME_THE_CODE_PAGE}."
            )
        if same := next((other for other in _in_other_code_pages(name) if other != name and other in names), None):
            raise InputError(
                f"{place(name)}: '{name}' is '{same}' in the wrong encoding. Save the file as UTF-8, or "
                f"{NAME_THE_CODE_PAGE}. If the file itself has it so, replace it in the setting values."
            )


def _in_other_code_pages(name: str) -> Iterator[str]:
    """Yield what the name may have been, if it was wrongly read in the usual code page."""
    for code_page in () if name.isascii() else _COMMON_ENCODINGS:
        with suppress(UnicodeError):
            yield _as_written(name).decode(code_page)


def _as_written(name: str) -> bytes:
    """Return the name's bytes. The à of UTF-8 ends in the byte of a hard space, which tidying has turned or cut."""
    return re.sub(rb"\xc3( |$)", b"\xc3\xa0\\1", name.encode(USUAL_CODE_PAGE))
