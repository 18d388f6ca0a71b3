"""Text that is not all UTF-8. Valid UTF-8 is always read as such, and only the rest is read in a code page."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from ...common.user_errors import InputError
from ..database import Database
from ..settings import USUAL_CODE_PAGE
from .source import Source

AS_BYTES = "ISO-8859-1"
"""In this encoding each byte is one character, so text that a library reads in it can be decoded again."""

# Phonetic signs, accents without a letter, and other alphabets.
_ODD_SIGN_IN_A_WORD = r"(?<=[A-Za-z])[\u0250-\u07ff]|[\u0250-\u07ff](?=[A-Za-z])"

NAME_THE_CODE_PAGE = "name its code page with the setting encoding, or with --encoding"


@dataclass
class Decoder:
    """Decodes the texts of one source, and remembers which encodings they needed."""

    stated: str | None
    """The code page that the file or the study names."""
    saw_utf8: bool = False
    saw_code_page: bool = False

    @property
    def code_page(self) -> str:
        return self.stated or USUAL_CODE_PAGE

    def decode(self, data: bytes) -> str:
        if data.isascii():
            return data.decode()
        try:
            text = data.decode()
        except UnicodeDecodeError as error:
            # A column of fixed size may end in the middle of a character.
            if error.reason != "unexpected end of data" or data[: error.start].isascii():
                self.saw_code_page = True
                return data.decode(self.code_page)
            text = data[: error.start].decode()
        if self.saw_code_page and _is_utf8_by_chance(text):
            with suppress(UnicodeError):
                return data.decode(self.code_page)
        self.saw_utf8 = True
        return text

    def warnings(self, place: str) -> list[str]:
        """Warn if a code page was assumed, or was mixed with UTF-8. `place` is where it was first needed."""
        if not self.saw_code_page or (self.stated and not self.saw_utf8):
            return []
        used = f"{place}: the text is not UTF-8, so it was read as {self.code_page}"
        if self.saw_utf8:
            return [f"{used}. Other text there is UTF-8, and was read as that. Check the names in the results"]
        return [f'{used}. If that is right, set encoding = "{self.code_page}". If not, {NAME_THE_CODE_PAGE}']


def _is_utf8_by_chance(text: str) -> bool:
    """Tell whether the text has only single odd signs inside Latin words. The ÍŠ of cp1250 is such a sign in UTF-8."""
    return re.sub(_ODD_SIGN_IN_A_WORD, "", unicodedata.normalize("NFC", text)).isascii()


def decode_cells(db: Database, source: Source, columns: Iterable[int], stated: str | None) -> None:
    """Decode the cells of columns that a library has read as bytes."""
    decoder, replaced, places = Decoder(stated), [], []
    for index in columns:
        cell, texts = f"c{index}", {}
        accented = f"FROM {source.relation} WHERE strlen({cell}) > length({cell})"
        found = db.rows(f"SELECT {cell}, min(record) {accented} GROUP BY 1 ORDER BY 2")
        # Those that cannot be UTF-8 come first, since they show that the source has a code page at all.
        for text, record in sorted(found, key=lambda row: _may_be_utf8(row[0])):
            try:
                texts[text] = decoder.decode(text.encode(AS_BYTES))
            except UnicodeError:
                raise InputError(
                    f"{source.place(index, record)}: the text is neither UTF-8 nor {decoder.code_page}. Export it "
                    f"again in UTF-8, or {NAME_THE_CODE_PAGE}."
                ) from None
            if decoder.saw_code_page and not places:
                places.append(source.place(index, record))
        if changed := {old: new for old, new in texts.items() if new != old}:
            replaced.append(f"coalesce({db.mapped(cell, changed)}, {cell}) AS {cell}")
    if replaced:
        source.relation = f"(SELECT * REPLACE ({', '.join(replaced)}) FROM {source.relation})"
    source.notes += [warning for place in places for warning in decoder.warnings(place)]


def _may_be_utf8(as_bytes: str) -> bool:
    return "\ufffd" not in as_bytes.encode(AS_BYTES).decode(errors="replace")


def decoded_label(text: str, stated: str | None) -> str:
    """Decode a name or a label that was read as bytes. It may be unused, so a wrong byte in it stops nothing."""
    data, decoder = text.encode(AS_BYTES), Decoder(stated)
    try:
        return decoder.decode(data)
    except UnicodeError:
        return data.decode(decoder.code_page, "backslashreplace")
