"""Commands that run the Prefect flow."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from ..common.caution_words import CAUTIONS
from ..common.outcome_words import OutcomeWords, outcome_words
from .terminal import Json, Outcome, Outputs, Preset, StudyFile, finish, progress_bars, stated_reason, warn

_DEMO_BOOTSTRAP = 100


def demo(
    out: Outputs = Path("outputs"), preset: Preset = "hf-covid", outcome: Outcome = "death", as_json: Json = False
) -> None:
    """Run a whole study or programme on a synthetic extract."""
    from ..flows.commands import synthesise as synthetic

    is_paper, is_region = preset == synthetic.DEFAULT_PRESET, preset == synthetic.REGION
    residents = synthetic.REGION_RESIDENTS if is_region else synthetic.DEFAULT_RESIDENTS
    name, bootstrap = ("demo", _DEMO_BOOTSTRAP) if is_paper else (f"demo-{preset}", 0)
    if outcome != "death":
        name += f"-{outcome}"
    with progress_bars() as progress:
        progress.say("Drawing a synthetic extract")
        study = synthetic.synthesise(out / f"{name}-input", residents, 0, "csv", preset, name, bootstrap, outcome)
    summary, lines = _run(study, out)
    runs = summary["indicators"].values() if is_region else [summary]
    for one in runs:
        one["ari"] = synthetic.agreement_with_truth(study.parent, Path(one["run"]))
    agreement = ", ".join(f"{one['ari']:.3f}" for one in runs)
    if is_paper:
        truth, told = {}, f"Agreement with the true clusters (ARI): {agreement}"
    elif is_region:
        truth = {"worse": (cells := synthetic.true_cells(study.parent))}
        places = ", ".join(f"{hospital} in {indicator}" for indicator, hospital in cells.items())
        told = f"One hospital is truly worse in each indicator: {places}."
    else:
        truth = {"worse": (worse := synthetic.true_hospitals(study.parent))}
        told = f"Only {worse['hospital']} is truly worse. From {worse['from']:%B %Y}, "
        told += f"its patients have {worse['hazard_ratio']} times the usual hazard."
        if outcome != "death":
            told = (
                f"Only {worse['readmits_more']} truly readmits more, at {worse['readmission_ratio']} times the usual "
                f"rate. {worse['dies_first']} seems to readmit less, but only because more of its patients die first."
            )
    if not is_paper:
        each = ", for each indicator in turn" if is_region else ""
        told += f"\nThere are truly four kinds of patient. The clusters' agreement with them (ARI){each}: {agreement}"
    text = "\n".join([f"The data are synthetic. {told}", *lines])
    finish(as_json, summary | truth | {"study": str(study.resolve())}, text)


def run(
    study: StudyFile,
    out: Outputs = Path("outputs"),
    accept_change: Annotated[
        str | None,
        typer.Option(
            metavar="REASON",
            callback=stated_reason,
            help="Go on although the delivery has lost records since the last run. The report gives the reason.",
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Run a study or a programme, from its input to a published report."""
    summary, lines = _run(study, out, accept_change)
    finish(as_json, summary, "\n".join(lines))


def _run(study: Path, out: Path, accept_change: str | None = None) -> tuple[dict[str, Any], list[str]]:
    """Run the study. Return its summary for --json, and the lines for the terminal."""
    from ..flows.commands.run import run_study

    with progress_bars():
        summary = run_study(study, out, accept_change)
    warn(summary["warnings"])
    if "indicators" not in summary:
        return summary, [*summary_lines(summary, _words(summary)), f"Report:  {summary['report']}"]
    lines = []
    for name, one in summary["indicators"].items():
        own = ["It has too few patients for a report."] if one["too_few"] else summary_lines(one, _words(one))
        lines += ["", name, *(f"  {line}" for line in own)]
    return summary, [*lines, "", f"Overview: {summary['report']}"]


def _words(summary: dict[str, Any]) -> OutcomeWords:
    return outcome_words(summary["outcome"], in_hospital=summary["in_hospital"])


def summary_lines(summary: dict[str, Any], words: OutcomeWords) -> Iterator[str]:
    named, clusters, adjusted = summary["named"], summary["clusters"], summary["adjusted_for"]
    if summary["adjusted_for_date"]:
        adjusted = [*adjusted, "date of admission"]
    yield f"Cohort:  {summary['patients']:,} patients in {summary['hospitals']:,} hospitals"
    yield (
        f"Model:   {clusters} {'clusters' if clusters > 1 else 'cluster'}, {summary['baseline']} baseline, "
        f"frailty {summary['frailty']}, BIC {summary['bic']:.2f}"
    )
    yield (
        f"Flagged: {summary['flagged_higher']} of the hospitals as a whole for higher {words.rate}, "
        f"{summary['flagged_lower']} for lower, adjusted for {', '.join(adjusted) or 'nothing'}"
    )
    kinds = {"higher": f"higher {words.rate}", "lower": f"lower {words.rate}", "unusual": "unusual among those"}
    yield from (f"         {kind}: {', '.join(named[key])}" for key, kind in kinds.items() if named[key])
    if flagged := named["check_records_first"]:
        yield f"Caution: check the records first for {', '.join(map(_with_caution, flagged))}"
    if not_flagged := named["cautioned"]:
        yield f"Caution: there is no flag, but check the records of {', '.join(map(_with_caution, not_flagged))}"
    cautioned = {one["group"]: "; check the records first" for one in (*flagged, *not_flagged)}
    if years := summary["flagged_years"]:
        places = (
            f"{one['group']} ({one['flag']} in {one['period']}{cautioned.get(one['group'], '')})" for one in years
        )
        yield f"Years:   a separate set of tests of single years also flags {', '.join(places)}"
    if signals := [f"{one['group']} ({one['period']}{', new' if one['new'] else ''})" for one in summary["signals"]]:
        yield f"Signals: {', '.join(signals)}"
    if within := [f"{row['group']} ({row['flag']} in profile {row['cluster']})" for row in named["in_one_profile"]]:
        yield f"Profile: a second, separate set of tests within each profile also flags {', '.join(within)}"


def _with_caution(hospital: dict[str, Any]) -> str:
    flag = "" if hospital["flag"] == "none" else f"flagged {hospital['flag']}; "
    return f"{hospital['group']} ({flag}{', '.join(CAUTIONS[kind].short for kind in hospital['caution'])})"


def serve(
    study: StudyFile,
    cron: Annotated[str, typer.Option(metavar="EXPR", help="When to run, such as '0 6 1 * *' for 06:00 on the 1st.")],
    timezone: Annotated[str, typer.Option(help="The schedule's time zone, such as Europe/Rome.")] = "UTC",
    out: Outputs = Path("outputs"),
) -> None:
    """Run a study or a programme on a schedule, as a Prefect deployment."""
    from zoneinfo import available_timezones

    from ..common.suggestions import did_you_mean
    from ..common.user_errors import InputError
    from ..flows.study.programme import load_plan

    load_plan(study)
    if timezone not in (known := available_timezones()):
        raise InputError(
            f"--timezone '{timezone}' is not known.{did_you_mean(timezone, known)} Write it like Europe/Rome."
        )
    with progress_bars():
        from ..flows.commands.serve import serve_study

        serve_study(study, out, cron, timezone)
