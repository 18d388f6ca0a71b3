"""The bytes of a text file: their compression, encoding and line ends."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from ...common.user_errors import InputError
from ..database import Database
from .code_pages import AS_BYTES, NAME_THE_CODE_PAGE, Decoder
from .refusals import check_unpacked_size, refuse_by_content

_MAX_LINE_BYTES = 1_000_000
_CHUNK = _MAX_LINE_BYTES
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


class Survey(NamedTuple):
    encoding: str
    lines: int
    ready: bool
    """UTF-8 with one kind of line end, so DuckDB can read the file where it lies."""
    unended: str
    """The text after the last line end, roughly."""
    code_page_row: int | None
    """The first row that is not UTF-8, in a file that is not UTF-16 either."""
    has_utf8: bool
    """Some of its bytes are valid as UTF-8 letters outside ASCII."""


class TextFile(NamedTuple):
    path: Path
    survey: Survey
    warnings: list[str]


class CutShort(InputError):
    """A file breaks off in a row, so that it cannot be read at all."""

    exit_status = 3


@contextmanager
def explaining_bytes(label: str, code_page: str | None) -> Iterator[None]:
    try:
        yield
    except UnicodeError:
        raise InputError(
            f"{label} is not text in UTF-8, UTF-16 or {Decoder(code_page).code_page}. Save it as UTF-8, or "
            f"{NAME_THE_CODE_PAGE}."
        ) from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{label} is a damaged or incomplete gzip file. Copy it again.") from None


def _open(path: Path) -> io.BufferedIOBase:
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if compressed else path.open("rb")


def text_of(path: Path, encoding: str, newline: str | None = None) -> io.TextIOWrapper:
    return io.TextIOWrapper(cast(BinaryIO, _open(path)), encoding, newline=newline)


def _chunks(path: Path) -> Iterator[bytes]:
    with _open(path) as file:
        while chunk := file.read(_CHUNK):
            # A line end is never split.
            yield chunk + file.read(1) if chunk.endswith(b"\r") else chunk


def in_one_encoding(db: Database, path: Path, label: str, code_page: str | None) -> TextFile:
    """Find a file's encoding. If it mixes UTF-8 with a code page, return a copy that is all UTF-8."""
    decoder = Decoder(code_page)
    survey = survey_bytes(path, label, decoder.code_page)
    if (row := survey.code_page_row) is None:
        return TextFile(path, survey, [])
    decoder.saw_code_page = True
    if survey.has_utf8:
        _copy_as_utf8(path, decoder, copy := db.scratch_file(".txt"))
        path, survey = copy, survey_bytes(copy, label, decoder.code_page)
    return TextFile(path, survey, decoder.warnings(f"{label}, row {row}"))


def _copy_as_utf8(path: Path, decoder: Decoder, target: Path) -> None:
    """Decode each cell by itself, since even one row may have been joined from two sources."""
    # In some code pages of East Asia, | and ~ can be the second half of a character.
    are_whole = len(b"\x81|".decode(decoder.code_page, "replace")) == 2
    separators = re.compile(rb"([,;\t\r\n|~])" if are_whole else rb"([,;\t\r\n])")
    with text_of(path, AS_BYTES, newline="") as file, target.open("w", encoding="utf-8", newline="") as copy:
        for line in file:
            copy.write(
                line if line.isascii() else "".join(map(decoder.decode, separators.split(line.encode(AS_BYTES))))
            )


def survey_bytes(path: Path, label: str, code_page: str) -> Survey:
    """Go over all the bytes once, because the first accent or odd line end may come late."""
    with _open(path) as file:
        head = file.read(4096)
    if not head.strip():
        raise InputError(f"{label} is empty. Export it again, with a header row.")
    refuse_by_content(head, label)
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), "utf-8")
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"

    narrow, utf8 = encoding.startswith("utf-8"), _Utf8Search()
    feeds = returns = pairs = run = 0
    chunk, packed = b"", path.stat().st_size
    for number, chunk in enumerate(_chunks(path)):
        if number * _CHUNK > packed:
            check_unpacked_size(label, number * _CHUNK, packed)
        if narrow:
            utf8.add(chunk, max(feeds, returns))
        if narrow and b"\0" in chunk:
            raise InputError(f"{label} holds NUL bytes, so it is damaged or not text. Export it again.")
        ends = [position for end in (b"\n", b"\r") if (position := chunk.find(end)) >= 0]
        if run + min(ends, default=len(chunk)) > _MAX_LINE_BYTES:
            raise InputError(
                f"{label}, row {max(feeds, returns) + 1}: the line is over {_MAX_LINE_BYTES:,} bytes. Check the export."
            )
        run = len(chunk) - 1 - max(chunk.rfind(b"\n"), chunk.rfind(b"\r")) if ends else run + len(chunk)
        feeds += chunk.count(b"\n")
        if b"\r" in chunk:
            returns, pairs = returns + chunk.count(b"\r"), pairs + chunk.count(b"\r\n")
    utf8.add(b"", max(feeds, returns))
    if utf8.first_other_row:
        encoding = code_page
    uniform = returns == pairs and pairs in (0, feeds) and not chunk.endswith(b"\x1a")
    unended = chunk[max(chunk.rfind(b"\n"), chunk.rfind(b"\r")) + 1 :].translate(None, b"\0\x1a").strip()
    ready = encoding.startswith("utf-8") and uniform
    return Survey(encoding, feeds + (run > 0), ready, unended.decode(AS_BYTES), utf8.first_other_row, utf8.found)


class _Utf8Search:
    """Looks through a file's chunks both for letters in UTF-8, and for bytes that cannot be UTF-8."""

    def __init__(self) -> None:
        self.found = False
        self.first_other_row: int | None = None
        self._strict, self._lenient = map(codecs.getincrementaldecoder("utf-8"), ("strict", "ignore"))

    def add(self, chunk: bytes, rows_before: int) -> None:
        """Take the next chunk. An empty one marks the end of the file."""
        if chunk.isascii() and not self._strict.getstate()[0] and not self._lenient.getstate()[0]:
            return
        self.found = self.found or not self._lenient.decode(chunk).isascii()
        if self.first_other_row is None:
            try:
                self._strict.decode(chunk, final=not chunk)
            except UnicodeDecodeError as error:
                before = error.object[: error.start]
                self.first_other_row = rows_before + max(before.count(b"\n"), before.count(b"\r")) + 1


def rewrite(path: Path, encoding: str, skipped: int, target: Path) -> int:
    """Copy the rows to UTF-8 with plain line ends, under one line that stands for the header, and count them."""
    lines, text = 0, "\n"
    with text_of(path, encoding) as file, target.open("w", encoding="utf-8", newline="") as copy:
        for _ in range(skipped):
            file.readline()
        copy.write("header\n")
        while part := file.read(_CHUNK).replace("\x1a", ""):  # the end-of-file mark of old Windows tools
            copy.write(text := part)
            lines += part.count("\n")
    return lines + (not text.endswith("\n"))
