"""What is known of the input's quality. Each stage up to the fit adds to it, and a refusal carries it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import polars as pl

from ...common.rule_count import RuleCount
from ...report.csv_files import write_csv
from ...validation.findings import ValidationFailed
from ...validation.losses import Census
from ...validation.rules import RULES


@dataclass(frozen=True)
class RowAccount:
    """What became of an extract's rows."""

    rows: pl.DataFrame
    rejected: pl.DataFrame
    left_out: pl.DataFrame

    def write(self, restricted: Path) -> None:
        reason = pl.col("rule").replace({name: rule.problem for name, rule in RULES.items()})
        write_csv(self.rejected.with_columns(reason=reason), restricted / "rejected.csv")
        write_csv(self.rows, restricted / "rows.csv")
        write_csv(self.left_out, restricted / "left_out.csv")


@dataclass(frozen=True)
class InputAccount:
    rows_by_file: dict[str, int]
    counts: tuple[RuleCount, ...] = ()
    caveats: tuple[str, ...] = ()
    """Warnings about the input that apply to every result."""
    extract_rows: RowAccount | None = None
    """None for a ready table, and for a cohort taken from an earlier run."""
    census: Census | None = None
    """None for a command that keeps no record of its inputs."""

    def adding(self, counts: Iterable[RuleCount] = (), caveats: Iterable[str] = ()) -> Self:
        return replace(self, counts=(*self.counts, *counts), caveats=(*self.caveats, *caveats))


class DataRefused(ValidationFailed):
    def __init__(self, message: str, account: InputAccount) -> None:
        super().__init__(message)
        self.account = account


@contextmanager
def refusing_with(account: InputAccount) -> Iterator[None]:
    try:
        yield
    except ValidationFailed as failure:
        raise DataRefused(str(failure), account) from None
