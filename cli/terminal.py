"""What the terminal shows. Results go to standard output; progress, warnings and errors go to standard error."""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from ..flows.progress import Listener, listener

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]
StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file or its folder.")]
Outputs = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder that holds the studies' runs.")]
Outcome = Annotated[Literal["death", "readmission"], typer.Option(help="What the study counts.")]
Preset = Annotated[
    str,
    typer.Option(
        metavar="NAME",
        help="The kind of study: hf-covid, ami, stroke, hip-fracture or heart-failure. For a programme: region.",
    ),
]
Seed = Annotated[int, typer.Option(min=0, help="The seed for every random choice.")]
Jobs = Annotated[int, typer.Option(min=0, help="The number of cores to use, or 0 for all of them.")]

# Users' text is never read as markup.
_errors = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def stated_reason(reason: str | None) -> str | None:
    if reason is not None and not 0 < len(reason.strip()) <= 500:
        raise typer.BadParameter("The reason must be 1 to 500 characters long.")
    return reason and " ".join(reason.split())


def note(text: str, style: str | None = None) -> None:
    _errors.print(text, style=style)


def warn(warnings: Iterable[object]) -> None:
    for warning in warnings:
        note(f"Warning: {str(warning).rstrip('.')}.", "yellow")


def finish(as_json: bool, result: dict[str, Any], text: str) -> None:
    print(json.dumps(result, default=str) if as_json else text)


def columns(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Lay out a plain table. Columns of numbers line up on the right."""
    cells = [
        [f"{value:,}" if type(value) is int else "" if value is None else str(value) for value in row] for row in rows
    ]
    lines = [list(header), *cells]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    numeric = [all(not cell.strip("0123456789,.%+-e") for cell in column[1:]) for column in zip(*lines, strict=True)]
    padded = [
        [c.rjust(w) if n else c.ljust(w) for c, w, n in zip(line, widths, numeric, strict=True)] for line in lines
    ]
    return "\n".join("  ".join(line).rstrip() for line in padded)


class _Bars(Listener):
    """Shows one bar at a time in a terminal. In a log, it writes a line for each new piece of work."""

    def __init__(self, progress: Progress) -> None:
        self.progress, self.seen = progress, set[str]()
        self.task: TaskID | None = None

    def say(self, text: str) -> None:
        self._clear()
        note(text, "dim")

    def advance(self, label: str, done: int, total: int) -> None:
        if not _errors.is_terminal and label not in self.seen:
            self.seen.add(label)
            note(f"  {label}")
        if done == 0 or self.task is None:
            self._clear()
            self.task = self.progress.add_task(label, total=total)
        self.progress.update(self.task, completed=done)

    def _clear(self) -> None:
        if self.task is not None:
            self.progress.remove_task(self.task)
        self.task = None


@contextmanager
def progress_bars() -> Iterator[Listener]:
    parts = TextColumn("  {task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(
        *parts, console=_errors, transient=True, redirect_stdout=False, disable=not _errors.is_terminal
    ) as progress:
        token = listener.set(bars := _Bars(progress))
        try:
            yield bars
        finally:
            listener.reset(token)


def fail(message: str, status: int, details: dict[str, Any] | None = None) -> int:
    note(f"Error: {message}", "red")
    if "--json" in sys.argv:
        print(json.dumps({"error": message, "exit_status": status} | (details or {}), default=str))
    return status
