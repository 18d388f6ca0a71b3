"""The files that are refused unread: known formats that have no reader, and those that would unpack too far."""

from typing import NamedTuple

from ...common.user_errors import InputError

_EXPORT = "Export it as CSV or Parquet."
_UNPACK = "Unpack it, or pack it as zip."

_ALWAYS_BYTES, _MOST_BYTES, _MOST_TIMES = 10**9, 100 * 10**9, 250


class _Format(NamedTuple):
    name: str
    endings: str
    marks: tuple[bytes, ...] = ()
    """How such a file begins."""
    remedy: str = _EXPORT


_FORMATS = (
    _Format("an Excel 97-2003 workbook", ".xls", (b"\xd0\xcf\x11\xe0",), "Save it as .xlsx, with no password."),
    _Format("a binary or macro workbook", ".xlsb .xlsm", remedy="Save it as .xlsx."),
    _Format("an OpenDocument spreadsheet", ".ods", remedy="Save it as .xlsx."),
    _Format("JSON", ".json .jsonl .ndjson", (b'{"', b"[{", b"{\n", b"[\n")),
    _Format("XML", ".xml", (b"<?xml",)),
    _Format("an ORC file", ".orc"),
    _Format("an Avro file", ".avro", (b"Obj\x01",)),
    _Format("an R data file", ".rds .rdata .rda", (b"X\n\0", b"RDX")),
    _Format("an Access database", ".mdb .accdb", (b"\0\x01\0\0Standard",)),
    _Format("a dBase table", ".dbf"),
    _Format("a compressed dBase table, as Brazil's DATASUS publishes them", ".dbc"),
    _Format("an HDF5 file", ".h5 .hdf5", (b"\x89HDF",)),
    _Format("a Python pickle", ".pkl .pickle"),
    _Format("a PDF document", ".pdf", (b"%PDF",)),
    _Format("a SAS CPORT file", ".cpt .stc", (b"**COMPRESSED**",), "Export it as sas7bdat, or with the XPORT engine."),
    _Format("an SPSS portable file", ".por", remedy="Save it as .sav."),
    _Format("a SQLite database", ".sqlite .sqlite3 .db", (b"SQLite format",), 'Read it with url = "sqlite:///file".'),
    _Format("a DuckDB database", ".duckdb .ddb", remedy='Read it with url = "duckdb:///file".'),
    _Format("a 7-Zip archive", ".7z", (b"7z\xbc\xaf",), _UNPACK),
    _Format("a RAR archive", ".rar", (b"Rar!",), _UNPACK),
    _Format("a tar archive", ".tar .tar.gz .tgz", remedy=_UNPACK),
    _Format("compressed with bzip2", ".bz2", (b"BZh9",), _UNPACK),
    _Format("compressed with xz", ".xz", (b"\xfd7zXZ",), _UNPACK),
    _Format("compressed with Zstandard", ".zst", (b"\x28\xb5\x2f\xfd",), _UNPACK),
    _Format("a signed or encrypted file", ".p7m .gpg .pgp", remedy="Extract or decrypt its contents first."),
)
_MISNAMED = {
    b"PK\x03\x04": "an .xlsx workbook or a .zip archive",
    b"PAR1": "a .parquet file",
    b"ARROW1": "an .arrow file",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "a .sas7bdat file",
    b"HEADER RECORD*******LIB": "an .xpt file",
    b"<stata_dta>": "a .dta file",
    b"$FL2": "a .sav file",
    b"$FL3": "a .zsav file",
}


def refuse_by_ending(label: str) -> None:
    for kind in _FORMATS:
        if label.lower().endswith(tuple(kind.endings.split())):
            raise _refusal(label, kind)


def refuse_by_content(head: bytes, label: str) -> None:
    """Refuse a file that is named as text, if its first bytes show that it is something else."""
    for kind in _FORMATS:
        if head.startswith(kind.marks):
            raise _refusal(label, kind)
    for mark, name in _MISNAMED.items():
        if head.startswith(mark):
            raise InputError(f"{label} is {name}, and not text. Rename it with the right ending.")


def _refusal(label: str, kind: _Format) -> InputError:
    return InputError(f"{label} is not a kind of file that can be read: it is {kind.name}. {kind.remedy}")


def check_unpacked_size(label: str, unpacked: int, packed: int) -> None:
    if unpacked > min(max(_ALWAYS_BYTES, _MOST_TIMES * packed), _MOST_BYTES):
        raise InputError(
            f"{label} is too large to unpack safely. The limit is {_MOST_TIMES} times its packed size, but at least "
            f"{_ALWAYS_BYTES // 10**9} GB and at most {_MOST_BYTES // 10**9} GB. If you trust it, unpack it yourself."
        )
