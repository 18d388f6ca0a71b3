"""What marks each profile, as a sentence and as a short name. Both are made from the release's tables alone."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import polars as pl

from .release import Release
from .wording import capital, has_profiles, listed, number, percent, without_unit

_NOTABLE_SDS, _NOTABLE_SHARE = 0.3, 0.12
_SDS_A_SHARE = 2.5
"""It makes a difference of shares comparable with one of means."""
_MARKS_A_NAME, _MOST_MARKS = 2, 4
"""The marks in a name, besides age. A name takes more only if another profile would have the same name."""
_COMMON, _MOST, _SELDOM = 0.4, 0.5, 0.1
"""The shares from which a name says "with" and "mostly", and below which it says "without" or "seldom"."""
_DENIALS = ("without", "seldom")
_LEAST_CONDITIONS = 5
"""A study must have so many conditions before a profile can be said to have few."""
_SURENESS = ((0.95, "very sure"), (0.8, "fairly sure"), (0.0, "uncertain"))
_SEXES = {"f": "women", "female": "women", "m": "men", "male": "men"}


class _Mark(NamedTuple):
    """One way in which a profile differs from the cohort."""

    strength: float
    phrase: str
    """As the profile's sentence has it."""
    column: str
    is_higher: bool
    lead: str
    """A name has this word before the `subject`, as in "with dementia" and "higher weight"."""
    subject: str


def profile_sentence(release: Release, cluster: int) -> str:
    """Say what sets a cluster apart from the cohort, with the strongest contrast first."""
    phrases = [mark.phrase for mark in _marks(release, cluster)[:3]]
    if not phrases:
        return "No covariate sets these patients clearly apart from the cohort."
    return f"{capital('; '.join(phrases))}."


def certainty_sentence(certainty: float) -> str:
    """Say how sure it is that the patients who were put in a profile belong there."""
    word = next(word for least, word in _SURENESS if certainty >= least)
    chance = "over 99%" if certainty > 0.99 else percent(certainty)
    return f"The assignment is {word}. By the model, these patients belong here with a mean chance of {chance}."


def with_profile_names(release: Release) -> Release:
    """Add the column `name` to the table of clusters. The whole cohort has no name, and nor has a lone cluster."""
    names = _distinct_names(release) if has_profiles(release) else [None]
    clusters = release.tables["clusters"].with_columns(name=pl.Series([*names, None], dtype=pl.String))
    return replace(release, tables=release.tables | {"clusters": clusters})


def _distinct_names(release: Release) -> list[str]:
    names = {cluster: _name(release, cluster, _MARKS_A_NAME) for cluster in release.clusters}
    for marks in range(_MARKS_A_NAME + 1, _MOST_MARKS + 1):
        names |= {cluster: _name(release, cluster, marks) for cluster in _alike(names)}
    names |= {cluster: f"{names[cluster]} ({cluster})" for cluster in _alike(names)}
    return list(names.values())


def _alike(names: dict[int, str]) -> list[int]:
    return [cluster for cluster, name in names.items() if list(names.values()).count(name) > 1]


def _name(release: Release, cluster: int, most: int) -> str:
    """Name a profile by its age, and by at most so many of its other marks."""
    columns, marks = release.columns, _marks(release, cluster)
    marks = [mark for mark in marks if mark.column in columns.measurements + columns.categorical] or marks
    ages = [mark for mark in marks if mark.column.lower() == "age" and mark.column in columns.measurements]
    others = [mark for mark in marks if mark not in ages]
    parts = ["older" if mark.is_higher else "younger" for mark in ages[:1]]
    if any(mark.is_higher and mark.column in columns.conditions for mark in others):
        # What the patients have says more than what they lack.
        others.sort(key=lambda mark: mark.column in columns.conditions and not mark.is_higher)
        if most == _MARKS_A_NAME:
            others = [mark for mark in others if mark.is_higher or mark.column not in columns.conditions]
    elif _has_few_conditions(release, cluster):
        parts.append("with few conditions" if parts else "few conditions")
        others, most = [mark for mark in others if mark.column not in columns.conditions], most - 1
    subjects: dict[str, list[str]] = {}
    for mark in others[:most]:
        subjects.setdefault(mark.lead, []).append(mark.subject)
    parts += [f"{lead} {' or '.join(own) if lead in _DENIALS else listed(own)}" for lead, own in subjects.items()]
    return capital(", ".join(parts) or "like the whole cohort")


def _has_few_conditions(release: Release, cluster: int) -> bool:
    """Say whether a profile's patients have under half as many conditions as those of the whole cohort."""
    table = release.tables["categorical"]
    pairs = [
        (_middle(own), _middle(whole))
        for own, whole in _beside_cohort(table, cluster)
        if own["column"] in release.columns.conditions and own["level"] == release.yes_level(own["column"])
    ]
    return len(pairs) >= _LEAST_CONDITIONS and sum(own for own, _ in pairs) < sum(whole for _, whole in pairs) / 2


def _marks(release: Release, cluster: int) -> list[_Mark]:
    return sorted([*_measured(release, cluster), *_levelled(release, cluster)], reverse=True)


def _beside_cohort(table: pl.DataFrame, cluster: int) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    own, whole = (table.filter(cluster=name).rows(named=True) for name in (str(cluster), "all"))
    return zip(own, whole, strict=True)


def _middle(row: dict[str, Any]) -> float:
    return (row["share_low"] + row["share_high"]) / 2


def _measured(release: Release, cluster: int) -> Iterator[_Mark]:
    for own, whole in _beside_cohort(release.tables["continuous"], cluster):
        if own["column"] == release.columns.time or own["mean"] is None or not whole["sd"]:
            continue
        if abs(gap := (own["mean"] - whole["mean"]) / whole["sd"]) >= _NOTABLE_SDS:
            means = f"mean {number(own['mean'])}, cohort {number(whole['mean'])}"
            name, side = without_unit(release.label(own["column"])), "higher" if gap > 0 else "lower"
            yield _Mark(abs(gap), f"{name} is {side} ({means})", own["column"], gap > 0, side, name)


def _levelled(release: Release, cluster: int) -> Iterator[_Mark]:
    for own, whole in _beside_cohort(release.tables["categorical"], cluster):
        column, level, share, usual = own["column"], own["level"], _middle(own), _middle(whole)
        yes, is_higher = release.yes_level(column), share > usual
        is_vague = own["share_high"] - own["share_low"] > _NOTABLE_SHARE * 2
        if is_vague or abs(share - usual) < _NOTABLE_SHARE or (level != yes if yes else not is_higher):
            continue
        name = release.label(column if yes else f"{column}[{level}]")
        amount = percent(own["share"]) if own["share"] and 0.02 < share < 0.98 else _roughly(share)
        overall = percent(whole["share"] or usual)
        phrase = f"{name} is {'more' if is_higher else 'less'} common ({amount}, cohort {overall})"
        lead = _lead(share, is_higher, is_condition=bool(yes) and column in release.columns.conditions)
        subject = _SEXES.get(level.lower(), name) if column.lower() == "sex" else name
        yield _Mark(abs(share - usual) * _SDS_A_SHARE, phrase, column, is_higher, lead, subject)


def _lead(share: float, is_higher: bool, is_condition: bool) -> str:
    """Choose the words that say, in a name, how common something is."""
    if is_condition and is_higher:
        return "with" if share >= _COMMON else "more often with"
    if is_condition:
        return "without" if share < _SELDOM else "less often with"
    if is_higher:
        return "mostly" if share > _MOST else "more often"
    return "seldom" if share < _SELDOM else "less often"


def _roughly(share: float) -> str:
    if 0.1 < share < 0.9:
        return f"about {percent(round(share, 1))}"
    return "nearly all" if share > 0.5 else "very few"
