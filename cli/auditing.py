"""Commands that list, check and compare runs."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from .terminal import Json, columns, finish, progress_bars

_RUN_HELP = "A run's folder, or a study's folder for its latest run."


def runs(
    folder: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="A folder of studies, or one study's.", show_default=False)
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The same folder, named as for run.")] = Path("outputs"),
    as_json: Json = False,
) -> None:
    """List the published runs."""
    from ..audit.manifest import Manifest, RunError, VerificationFailed
    from ..audit.store import stores

    root, listed = folder or out, []
    for run in (run for store in stores(root) for run in store.runs()):
        entry: dict[str, Any] = {"study": run.parent.name, "name": run.name, "run": str(run.resolve())}
        try:
            listed.append(entry | Manifest.read(run).summary)
        except (VerificationFailed, RunError):
            listed.append(entry | {"baseline": "manifest unreadable"})
    keys = ["study", "name", "patients", "hospitals", "clusters", "baseline", "frailty"]
    text = columns(keys, [[entry.get(key) for key in keys] for entry in listed]) if listed else f"No runs in {root}."
    failures = [record.resolve() for store in stores(root) for record in store.failures_since_last_run()]
    if failures:
        last = max(failures, key=lambda record: record.parent.name)
        text += f"\n\nFailures since a study's last run: {len(failures)}. The last is recorded in {last}"
    finish(as_json, {"runs": listed, "failures": failures}, text)


def verify(
    run: Annotated[Path, typer.Argument(metavar="RUN", help=_RUN_HELP, show_default=False)],
    recompute: Annotated[
        bool, typer.Option("--recompute", help="Also rebuild from the recorded inputs, and compare the numbers.")
    ] = False,
    source: Annotated[
        str | None,
        typer.Option("--input", metavar="PATH", help="Where the inputs or their database are now, for --recompute."),
    ] = None,
    alone: Annotated[
        bool, typer.Option("--alone", help="Skip the link to the previous run, for a copy of one run.")
    ] = False,
    every: Annotated[bool, typer.Option("--all", help="Also check the files of every earlier run.")] = False,
    as_json: Json = False,
) -> None:
    """Check every file of a run, and its link to the run before."""
    from ..audit.store import find_run
    from ..flows.commands import verify as auditing

    folder = find_run(run)
    manifest = auditing.verify(folder, alone)
    text = f"{manifest.run}: all {len(manifest.outputs)} files match the manifest"
    text += f", and it follows {manifest.previous.run}." if manifest.previous and not alone else "."
    if every:
        text += f" Earlier runs, all intact: {auditing.verify_earlier(folder, manifest)}."
    elif manifest.previous and not alone:
        text += " To check the earlier runs' own files, give --all."
    if recompute := recompute or source is not None:
        with progress_bars():
            from ..flows.commands.recompute import recompute as rebuild

            rebuild(folder, manifest, source)
        text += " Recomputing from the recorded inputs gives the same numbers."
    finish(as_json, {"run": folder, "verified": True, "files": len(manifest.outputs), "recomputed": recompute}, text)


def diff(
    before: Annotated[Path, typer.Argument(metavar="BEFORE", help=_RUN_HELP, show_default=False)],
    after: Annotated[Path, typer.Argument(metavar="AFTER", help=_RUN_HELP, show_default=False)],
    as_json: Json = False,
) -> None:
    """Show what differs between two runs."""
    from ..audit.store import find_run
    from ..flows.commands import verify as auditing

    changes = auditing.diff(find_run(before), find_run(after))
    sections = list(_sections(changes))
    if not changes["flags"] and not changes["verdicts"]:
        sections.append("No hospital flag differs." if sections else "Nothing differs.")
    finish(as_json, changes, "\n\n".join([" -> ".join(changes["runs"]), *sections]))


def _sections(changes: dict[str, Any]) -> Iterator[str]:
    titles = {
        "inputs": "Inputs",
        "settings": "Settings",
        "attrition": "Attrition",
        "model": "Selected model",
        "parameters": "Parameters, under the later run's cluster numbers",
        "verdicts": "Hospital flags",
        "flags": "Flags within clusters",
    }
    if changes["code"]:
        yield "Code and code lists\n" + "\n".join(changes["code"])
    if renumbered := [
        f"{pair['before']} is now {pair['after']}" for pair in changes["clusters"] if pair["before"] != pair["after"]
    ]:
        yield f"Clusters\n{', '.join(renumbered)}"
    if changes["moved"]:
        yield f"Patients in another cluster\n{changes['moved']:,}"
    for key, title in titles.items():
        if rows := changes[key]:
            values = [[f"{value:.7g}" if isinstance(value, float) else value for value in row.values()] for row in rows]
            yield f"{title}\n{columns(list(rows[0]), values)}"
