"""Sentences and numbers for the page, made from the release's tables alone."""

import hashlib
import re
import unicodedata
from datetime import date
from typing import Any

from ..common.caution_words import cautions_in
from .disclosure import WITHHELD
from .release import Release
from .tables.record_release import MEASURES


def count(label: object) -> str:
    """Mark the thousands in a count, or in a label such as "<5"."""
    return "" if label is None else re.sub(r"\d+", lambda digits: f"{int(digits[0]):,}", str(label))


def number(value: float | None, digits: int = 3) -> str:
    if value is None:
        return ""
    text = f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:#.{digits}g}".rstrip(".") if value else "0"
    return text.replace("-", "−")


def fixed(value: float | None, decimals: int = 2) -> str:
    return "" if value is None else f"{value:,.{decimals}f}".replace("-", "−")


def percent(share: float | None, decimals: int = 0) -> str:
    if share is None:
        return ""
    least = 10.0 ** -(decimals + 2)
    if 0 < share <= least / 2 or 1 - least / 2 <= share < 1:  # never "0%" of something that happened
        return f"<{least:.{decimals}%}" if share < 0.5 else f">{1 - least:.{decimals}%}"
    return f"{share:.{decimals}%}"


def ratio_decimals(row: dict[str, Any]) -> int:
    """Give a ratio and its interval one decimal, or two if one would make the interval seem to hold 1."""
    lower, upper = row["ratio_lower"], row["ratio_upper"]
    if lower is None or lower <= 1 <= upper:
        return 1
    return 2 if round(lower, 1) <= 1 <= round(upper, 1) else 1


def p_value(value: float | None) -> str:
    return "" if value is None else "<0.001" if value < 0.001 else f"{value:.{3 if value < 0.1 else 2}f}"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def without_unit(label: str) -> str:
    return re.sub(r" \(.*\)$", "", label)


def name_hash(group: str) -> str:
    """Make a short hash of a hospital's name. It tells names apart in file names and ids, which lose signs and case."""
    return hashlib.sha256(group.encode()).hexdigest()[:8]


def anchor(group: str) -> str:
    return f"hospital-{name_hash(group)}"


def listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def alphabetical(name: str) -> str:
    """Return a key that sorts names without regard to case or accents, and "Site 2" before "Site 10"."""
    letters = "".join(one for one in unicodedata.normalize("NFKD", name.casefold()) if not unicodedata.combining(one))
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), letters)


def setting(value: Any, inside: bool = False) -> str:
    if isinstance(value, dict):
        text = "; ".join(f"{key}: {setting(item, True)}" for key, item in value.items() if item is not None)
        return f"({text})" if inside else text
    if isinstance(value, list):
        return ", ".join(setting(item, True) for item in value)
    return "not set" if value is None else str(value)


def has_profiles(release: Release) -> bool:
    """Say whether the model tells kinds of patient apart. With one cluster, the report names no profile."""
    return len(release.clusters) > 1


def adjustment(release: Release) -> str:
    """List what a whole hospital's verdict is adjusted for. The text is empty if that is nothing."""
    columns = [without_unit(release.label(name)) for name in release.adjusted_for]
    return listed([*columns, "date of admission"] if release.by_date else columns)


def reason_for_flag(release: Release, hospital: dict[str, Any]) -> str:
    """Say what a flagged hospital had. Its counts are left out if they are withheld, or if rounding hides the gap."""
    events, expected, is_higher = hospital["events"], hospital["typical_events"], hospital["flag"] == "higher"
    if events.isdigit() and hospital["ratio_lower"] is not None:
        gap = int(events) - round(expected)
        if gap > 0 if is_higher else gap < 0:
            return f"had about {count(events)} {release.words.events}, where about {fixed(expected, 0)} were expected"
    return f"had a {'higher' if is_higher else 'lower'} rate of {release.words.events} than expected"


def labelled(release: Release, columns: list[str]) -> str:
    return listed([without_unit(release.label(name)) for name in columns])


def kinds_of(caution: str) -> str:
    return ", ".join(words.short for words in cautions_in(caution))


def measure_labels(release: Release) -> dict[str, str]:
    """Name each measure of the hospitals' records that this study has."""
    return {name: MEASURES[name].label.format(events=release.words.events) for name in release.median_records}


def measure(value: str | float | None, name: str) -> str:
    """Write a measure of a hospital's records. It is exact, or else a text of the release, such as "<0.02"."""
    if value is None or value == WITHHELD:
        return str(value or "")
    if MEASURES[name].kind == "mean":
        return value if isinstance(value, str) else number(value)
    return f"<{percent(float(str(value)[1:]))}" if str(value).startswith("<") else percent(float(value))


def reference_patient(release: Release, cluster: int) -> str:
    def phrase(name: str, value: Any) -> str:
        label = release.label(name)
        if release.is_flag(name):
            return label if float(value) else f"no {label}"
        return f"{label} {value if isinstance(value, str) else f'{value:g}'}"

    return ", ".join(phrase(name, value) for name, value in release.references[cluster - 1].items())


def parameter_name(release: Release, block: str, parameter: str) -> str | None:
    """Name a covariate's parameter. Return None for a share that adds nothing, such as that without a condition."""
    kind, _, inner = parameter.removesuffix("]").partition("[")
    if block == "weight":
        return "Share of the cohort" if has_profiles(release) else None
    if block == "counts" and kind == "zeros":
        return f"Share with {without_unit(release.label(inner))} 0"
    if block != "categorical":
        return f"{capital(kind)} of {' and '.join(map(release.label, inner.split(',')))}"
    if release.is_flag(kind):
        return f"Share with {release.label(kind)}" if inner == "1" else None
    return f"Share with {release.label(parameter)}"


_TURNOVER = {
    "new_record": "{change}: newly recorded",
    "late_record": "{change}: admitted in the last run's period, but not found in it",
    "no_record": "{change}: no longer found in the records",
    "before_window": "{change}: admitted before the period that the study now covers",
    "longer_follow_up": "{events} that count because follow-up is now longer",
    "shorter_follow_up": "{events} that no longer count because follow-up is now shorter",
    "new": "New {events}",
    "late": "Late-registered {events}, from the last run's period",
    "on_joining": "{events} among those who joined",
    "corrected": "{events} that no longer count",
    "added": "More patients who {competing}",
    "removed": "Patients who no longer count among those who {competing}",
}
_UNDER_OTHER_RULES = {
    "joined": "Joined: admitted in the last run's period, and found under the changed settings",
    "left": "Left: not found under the changed settings",
}


def turnover(release: Release, change: str, reason: str) -> str:
    """Describe a kind of change. A reason that is not in `_TURNOVER` is a step of the attrition."""
    words = release.words
    if reason == "other_rules":
        return _UNDER_OTHER_RULES[change]
    if reason in _TURNOVER:
        competing = words.competing and words.competing.past
        return capital(_TURNOVER[reason].format(change=change, events=words.events, competing=competing))
    step = release.steps.get(reason, "Complete, and in a large enough hospital" if reason == "fitted" else reason)
    passing = "now" if change == "joined" else "no longer"
    return f"{capital(change)}: {passing} passing “{step}”"


def months(span: tuple[date, date]) -> str:
    first, last = span
    return f"in {last:%B %Y}" if first == last else f"from {first:%B %Y} to {last:%B %Y}"


def day(value: date | None) -> str:
    return f"{value.day} {value:%B %Y}" if value else "an unknown day"
