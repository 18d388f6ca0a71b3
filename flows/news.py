"""What is said of a published run: its summary for programs, and its notifications."""

from collections.abc import Iterator
from typing import Any

from ..audit.store import Store
from ..common.shared_warnings import by_indicator
from ..report.named_hospitals import verdicts_json
from ..report.release import Release
from .runtime.notifications import notify
from .stages.programme.gathering import TooFew
from .stages.programme.publishing import PublishedProgramme
from .stages.publishing.publish import KEEP_IN, Published

_NOT_A_VERDICT = "It is a reason to look, not a verdict."


def summary_of(published: Published | PublishedProgramme, store: Store) -> dict[str, Any]:
    places = {"run": str(published.folder), "report": str(published.report)}
    for_the_office = [*published.keep_in, *filter(None, [store.stale_latest()])]
    if isinstance(published, Published):
        return places | _findings(published, for_the_office)

    indicators: dict[str, dict[str, Any]] = {}
    for name, one in published.indicators.items():
        if isinstance(one, TooFew):
            indicators[name] = {
                "run": None,
                "report": None,
                "too_few": True,
                "warnings": [f"{one.reason}. {one.advice}"],
            }
        else:
            indicators[name] = {"run": str(one.folder), "report": str(one.report), "too_few": False} | _findings(
                one, []
            )
    warnings = [*for_the_office, *by_indicator({name: one["warnings"] for name, one in indicators.items()})]
    return places | {"hospitals": len(published.overview.hospitals), "indicators": indicators, "warnings": warnings}


def _findings(published: Published, for_the_office: list[str]) -> dict[str, Any]:
    release = published.release
    verdicts = verdicts_json(release.tables, release.adjusted_for, release.by_date, release.words)
    in_time = {"signals": release.signals, "flagged_years": release.flagged_years}
    return published.headline | verdicts | in_time | {"warnings": for_the_office + release.all_warnings}


def announce(name: str, published: Published | PublishedProgramme) -> None:
    """Send the notifications. They give no finding that the release does not hold."""
    title, ending = f"frailmix: {name} is published", [f"The report is {published.report}"]
    if published.keep_in:
        ending.insert(0, f"Read {published.folder / KEEP_IN} before the release leaves the office.")
    if isinstance(published, Published):
        notify("published", title, "\n".join([*_flags(published.release), *ending]))
        if signal := _new_signals(published.release):
            notify("signal", f"frailmix: a new signal in {name}", f"{signal}\n{ending[-1]}")
        return

    lines, has_signal = [], False
    for indicator, one in published.indicators.items():
        if isinstance(one, TooFew):
            lines.append(f"{indicator}: {one.reason}.")
        else:
            signal = _new_signals(one.release)
            has_signal |= bool(signal)
            lines.append(f"{indicator}: {' '.join([*_flags(one.release), signal]).strip()}")
    notify("published", title, "\n".join([*lines, *ending]), also="signal" if has_signal else None)


def _flags(release: Release) -> Iterator[str]:
    named = release.named
    higher, lower = len(named.higher), len(named.lower)
    yield f"Hospitals flagged as a whole: {higher} for higher {release.words.rate}, {lower} for lower."
    if named.check_records_first:
        yield f"Flagged with a caution, so check the records first: {len(named.check_records_first)}."
    if named.cautioned:
        yield f"With a caution and no flag: {len(named.cautioned)}."
    if years := {one["group"] for one in release.flagged_years}:
        yield f"With another flag in a single year: {len(years)}."
    yield f"Warnings: {len(release.all_warnings)}."


def _new_signals(release: Release) -> str:
    first = dict.fromkeys(release.cautions, "; check the records first")
    new = [f"{one['group']} ({one['period']}{first.get(one['group'], '')})" for one in release.signals if one["new"]]
    if not new:
        return ""
    return f"There is a new signal of a rise in {release.words.events} for: {', '.join(new)}. {_NOT_A_VERDICT}"
