"""The ways in which a column of a ready table is read."""

from collections.abc import Sequence
from typing import Literal

Kind = Literal["number", "event", "id", "hospital", "code", "level", "date", "any"] | Sequence[str]
"""An `id`, a `hospital` and a `code` stay text. A `level` is read as numbers if all its values are plain numbers, and
`any` if most are. A `date` is read as numbers if all its values are numbers and not all are dates. A list holds the
levels of a fitted model, and the column then stays text for the model to match.
"""
