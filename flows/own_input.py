"""The guard that keeps a command from writing over what it reads."""

from collections.abc import Iterable
from pathlib import Path

from ..common.user_errors import InputError


def refuse_overwriting(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse an output that is one of the inputs under any name, or that would become part of an input folder."""
    existing = [path for path in inputs if path.exists()]
    for output in outputs:
        for place in (output, *output.resolve().parents):
            if same := next((path for path in existing if place.exists() and place.samefile(path)), None):
                harm = "overwrite" if place is output else "become part of"
                raise InputError(f"Writing {output} would {harm} the input {same}. Give another place as --out.")
            if place.name.startswith(("_", ".")):  # a folder of input is read without such entries
                break
