"""Commands that list, check and compare runs."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .terminal import Json, columns, finish, note, progress_bars, stated_reason, warn

if TYPE_CHECKING:
    from ..audit.manifest import Manifest

_RUN_HELP = "A run's folder, or the folder of a study or a programme for its latest run."
_UNMATCHED = {
    "before": "Only the earlier run has results for this indicator.",
    "after": "Only the later run has results for this indicator.",
    None: "Neither run has results for this indicator.",
}


def runs(
    folder: Annotated[Path | None, typer.Argument(metavar="[DIR]", help="The folder of one study or of many.")] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Another way to give that folder.")] = Path("outputs"),
    check: Annotated[
        bool, typer.Option("--check", help="Exit with status 3 if a study is failing or overdue.")
    ] = False,
    max_age: Annotated[
        float | None, typer.Option(metavar="DAYS", min=0, help="Also check that each study has a run this recent.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the published runs."""
    from ..audit.manifest import Manifest, RunError, VerificationFailed
    from ..audit.patient_files import erasure_of
    from ..audit.store import reason_for, stores

    root, listed = folder or out, []
    for run in (run for store in stores(root) for run in store.runs()):
        entry = {"study": run.parent.name, "name": run.name, "run": str(run.resolve()), "withdrawn": reason_for(run)}
        entry["erased"] = erasure.erased[:10] if (erasure := erasure_of(run)) else None
        try:
            listed.append(entry | Manifest.read(run).summary)
        except (VerificationFailed, RunError):
            listed.append(entry | {"baseline": "manifest unreadable"})
    keys = ["study", "name", "patients", "hospitals", "clusters", "baseline", "frailty"]
    if all("indicators" in entry for entry in listed):
        keys = ["study", "name", "hospitals"]
    keys += [key for key in ("indicators", "withdrawn", "erased") if any(entry.get(key) for entry in listed)]
    rows = [[entry.get(key) for key in keys] for entry in listed]
    text = columns(keys, rows) if rows else f"There are no runs in {root}."
    failures = [record.resolve() for store in stores(root) for record in store.failures.since(store.last_success())]
    if failures:
        last = max(failures, key=lambda record: record.parent.name)
        text += f"\n\nAttempts that failed since a study's last run: {len(failures)}. The last is recorded in {last}"
    result: dict[str, Any] = {"runs": listed, "failures": failures}
    if check or max_age is not None:
        from ..flows.commands.health import problems_under

        result["problems"] = problems_under(root, max_age)
        if result["problems"]:
            error = VerificationFailed("\n".join(result["problems"]))
            error.details = result
            raise error
        text += "\n\nNo study is failing or overdue."
    finish(as_json, result, text)


def withdraw(
    run: Annotated[Path, typer.Argument(metavar="RUN", help=_RUN_HELP)],
    reason: Annotated[
        str, typer.Option(metavar="TEXT", callback=stated_reason, help="Why it is wrong. The next report prints this.")
    ],
    as_json: Json = False,
) -> None:
    """Mark a run as wrong. Its files are kept, but it is no longer the latest, and later runs do not use it."""
    from ..audit.manifest import RunError
    from ..audit.nested_runs import refuse_part
    from ..audit.store import Store, find_run
    from ..flows.runtime.notifications import notify

    refuse_part(folder := find_run(run), "withdraw")
    if folder not in (store := Store(folder.parent)).runs():
        raise RunError(f"{folder} is a copy of a run. Name the run in its study's folder.")
    with store.locked(lambda: note("Waiting for a run of this study to end")):
        latest = store.withdraw(folder, reason)
    left = f"The latest run is now {latest.name}." if latest else "Every run of this study is now withdrawn."
    told = f"The run {folder.name} is withdrawn, and should not be used. {left}\nThe reason is: {reason}"
    with progress_bars():  # which shows it if the message cannot be sent
        notify("published", f"frailmix: a run of {folder.parent.name} is withdrawn", told, kind="warning")
    finish(as_json, {"withdrawn": folder, "latest": latest}, f"{folder.name} is withdrawn. {left}")


def erase(
    run: Annotated[Path, typer.Argument(metavar="RUN", help=_RUN_HELP)],
    reason: Annotated[str, typer.Option(metavar="TEXT", callback=stated_reason, help="Why. It is kept on record.")],
    older_than: Annotated[
        float | None,
        typer.Option(
            metavar="DAYS", min=0, max=100_000, help="Erase all that is this old in a study's folder of runs."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Remove a run's patient-level files for good. Its release, its counts and the chain of runs are kept."""
    from ..flows.commands.erase import erase_patients

    with progress_bars():
        erased = erase_patients(run, reason, older_than)
    warn(f"{copy} seems to be a copy of a run, and was not erased. Delete it yourself" for copy in erased.copies)
    lines = [f"The patient-level files of {one.name} are erased." for one in erased.runs]
    lines += [f"The restricted files of the failure {record.parent.name} are erased." for record in erased.failures]
    lines = lines or ["There was nothing to erase."]
    if erased.remaining:
        lines.append(f"Runs of this study that still hold patient-level files: {len(erased.remaining)}.")
    finish(as_json, erased._asdict(), "\n".join(lines))


def verify(
    run: Annotated[Path, typer.Argument(metavar="RUN", help=_RUN_HELP)],
    recompute: Annotated[
        bool, typer.Option("--recompute", help="Also repeat the run from its inputs, and compare the numbers.")
    ] = False,
    source: Annotated[
        str | None,
        typer.Option("--input", metavar="PATH", help="Tell --recompute where the inputs or their database are now."),
    ] = None,
    alone: Annotated[
        bool, typer.Option("--alone", help="Check a copy of a single run, without its link to the previous run.")
    ] = False,
    every: Annotated[bool, typer.Option("--all", help="Also check the files of every earlier run.")] = False,
    as_json: Json = False,
) -> None:
    """Check every file of a run, and its link to the run before."""
    from ..audit import verification
    from ..audit.patient_files import erasure_of
    from ..audit.store import find_run, reason_for, withdrawal_warnings

    folder = find_run(run)
    warn(withdrawal_warnings(folder))
    manifest = verification.verify(folder, alone)
    files = sum((folder / file.path).exists() for file in manifest.outputs)
    text = f"All {files} files of the run {manifest.run} match its manifest."
    if manifest.indicators:
        text += f" The runs of its indicators are intact too ({len(manifest.indicators)} checked)."
    earlier = verification.verify_earlier(folder, manifest) if every else []
    if link := None if alone else manifest.previous:
        text += f" It follows the run {link.run}."
    if every:
        text += f" Every earlier run is intact too ({len(earlier)} checked)."
    elif link:
        text += " To check the files of the earlier runs too, use --all."
    if recompute := recompute or source is not None:
        with progress_bars():
            from ..flows.commands.recompute import recompute as rebuild

            rebuild(folder, manifest, source)
        text += " Recomputing from the recorded inputs gives the same numbers."
    erasures = {one.name: erasure for one in (folder, *earlier) if (erasure := erasure_of(one))}
    text += "".join(f"\nThe patient-level files of {name} were erased {erasure}" for name, erasure in erasures.items())
    result = {"run": folder, "verified": True, "files": files, "recomputed": recompute, "withdrawn": reason_for(folder)}
    finish(as_json, result | {"erasures": {name: erasure.model_dump() for name, erasure in erasures.items()}}, text)


def diff(
    before: Annotated[Path, typer.Argument(metavar="BEFORE", help=_RUN_HELP)],
    after: Annotated[Path, typer.Argument(metavar="AFTER", help=_RUN_HELP)],
    as_json: Json = False,
) -> None:
    """Show what differs between two runs."""
    from ..audit import verification
    from ..audit.manifest import Manifest, RunError
    from ..audit.nested_runs import linked_runs
    from ..audit.store import find_run, withdrawal_warnings

    both = [find_run(before), find_run(after)]
    warn(withdrawal_warnings(*both))
    manifests = [verification.verify(run, alone=True) for run in both]
    if not any(manifest.is_programme for manifest in manifests):
        finish(as_json, *_differences(both, manifests))
        return
    if not all(manifest.is_programme for manifest in manifests):
        raise RunError("Only one of these runs is of a programme. Name one of the runs under its indicators instead.")
    names, found = [manifest.run for manifest in manifests], {}
    texts = [" -> ".join(names)]
    inner = [linked_runs(run, manifest.indicators) for run, manifest in zip(both, manifests, strict=True)]
    for name in dict.fromkeys(name for manifest in manifests for name in manifest.settings["indicators"]):
        if len(pair := [runs[name] for runs in inner if name in runs]) == 2:
            found[name], text = _differences(pair, [Manifest.read(run) for run in pair])
        else:
            side = "before" if name in inner[0] else "after" if pair else None
            found[name], text = {"only_in": side}, _UNMATCHED[side]
        texts.append(f"== {name}\n{text}")
    finish(as_json, {"runs": names, "indicators": found}, "\n\n".join(texts))


def _differences(both: list[Path], manifests: list["Manifest"]) -> tuple[dict[str, Any], str]:
    """Compare two runs of a study. Return the changes for --json, and the text for the terminal."""
    from ..audit.diff import compare
    from ..flows.study.rosters import compared_run

    changes = compare(*map(compared_run, both, manifests))
    sections = list(_sections(changes))
    if not changes["flags"] and not changes["verdicts"]:
        sections.append("No hospital flag differs." if sections else "Nothing differs.")
    return changes, "\n\n".join([" -> ".join(changes["runs"]), *sections])


def _sections(changes: dict[str, Any]) -> Iterator[str]:
    titles = {
        "inputs": "Inputs",
        "settings": "Settings",
        "libraries": "Library versions",
        "renamed": "Hospitals that were renamed or merged",
        "turnover": "Patients",
        "attrition": "Attrition",
        "model": "Selected model",
        "parameters": "Parameters (the clusters are numbered as in the later run)",
        "verdicts": "Hospital flags",
        "flags": "Flags within clusters",
    }
    if changes["erased"]:
        yield "The patients cannot be compared, because those of one run are erased."
    if changes["other_outcome"]:
        yield "The two runs count different outcomes, so their patients are not compared."
    if changes["code"]:
        yield "Code and code lists\n" + "\n".join(changes["code"])
    if len(set(changes["data_through"])) > 1:
        yield "Data through\n" + " -> ".join(str(day or "not known") for day in changes["data_through"])
    if renumbered := [
        f"{pair['before']} is now {pair['after']}" for pair in changes["clusters"] if pair["before"] != pair["after"]
    ]:
        yield f"Clusters\n{', '.join(renumbered)}"
    if changes["moved"]:
        yield f"Patients who moved to another cluster\n{changes['moved']:,}"
    for key, title in titles.items():
        if rows := changes[key]:
            values = [[f"{value:.7g}" if isinstance(value, float) else value for value in row.values()] for row in rows]
            yield f"{title}\n{columns(list(rows[0]), values)}"
