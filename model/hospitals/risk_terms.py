"""The risk model's terms: splines for measurements and for the date of admission, and shrunk effects for levels."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..data.case_mix import CaseMix
from ..errors import Notice
from ..numerics.arrays import Array, dense_rank, is_binary

# Prior SDs, in log hazard. They matter only where events are few, and keep every coefficient finite.
_LEVEL_SD, _MEASUREMENT_STEP_SD, _DATE_STEP_SD = 1.0, 1.5, 0.5
_EVENTS_A_TERM, _MOST_TERMS = 20, 4
_EVENTS_A_DATE_TERM, _MOST_DATE_TERMS = 75, 40
_FARTHEST = 3
"""Values are clipped this many spans of the knots outside them, so that one outlier cannot set the slope."""
_NEARLY_THE_HOSPITAL = 0.9
"""A column gets a warning if more than this share of its variance lies between hospitals."""


class Terms(NamedTuple):
    design: Array
    """The centred terms, (patients, terms)."""
    precision: Array
    """The precision of each coefficient's prior."""

    @classmethod
    def of(cls, columns: Array, prior_sd: float) -> "Terms":
        return cls(columns - columns.mean(axis=0), np.full(columns.shape[1], prior_sd**-2))

    @classmethod
    def joined(cls, patients: int, parts: "list[Terms]") -> "Terms":
        design = np.concatenate([np.empty((patients, 0)), *(part.design for part in parts)], axis=1)
        return cls(design, np.concatenate([np.empty(0), *(part.precision for part in parts)]))


class CaseMixTerms:
    """The columns that can be adjusted for. Their terms are made on first use."""

    def __init__(self, case_mix: CaseMix, event: Array, group: Array) -> None:
        self._case_mix, self._events, self._group = case_mix, int(event.sum()), group
        self.notices: list[Notice] = []
        self.columns = [name for name, values in case_mix.columns.items() if self._is_usable(name, values)]
        self.by_date = case_mix.days is not None and self._is_usable(case_mix.admitted, case_mix.days)
        if case_mix.days is not None and not np.ptp(case_mix.days):
            self.notices.append(Notice(f"'{case_mix.admitted}' holds one date, so hospitals are not adjusted for time"))

    def _is_usable(self, name: str | None, values: Array) -> bool:
        group = self._group
        if (blank := np.isnan(values)).any():
            if blank.all():
                self.notices.append(Notice(f"'{name}' is missing for every patient, so it is not adjusted for"))
                return False
            values, group = values[~blank], group[~blank]
        if not (varies := _varies_within(values, group)) and np.ptp(values):
            text = "Adjusting for it would hide the differences between hospitals, so that is not done"
            self.notices.append(Notice(f"'{name}' is constant within each hospital. {text}"))
        return varies

    @cached_property
    def _made(self) -> tuple[Terms, Array, list[Notice]]:
        """The terms, the column that each comes from, and the warnings about them."""
        columns, levelled = self._case_mix.columns, self._case_mix.levelled
        numeric = [values[~np.isnan(values)] for name, values in columns.items() if name not in levelled]
        measured = sum(len(values) > 0 and not is_binary(values) for values in numeric)
        size = int(np.clip(self._events // (_EVENTS_A_TERM * max(measured, 1)), 1, _MOST_TERMS))
        parts: list[tuple[str | None, Terms]] = [
            (name, _filled(level_terms if name in levelled else partial(_measurement_terms, size=size), columns[name]))
            for name in self.columns
        ]
        if self.by_date and (days := self._case_mix.days) is not None:
            parts.append((self._case_mix.admitted, _filled(partial(_date_terms, events=self._events), days)))
        text = "Adjusting for it may hide real differences between hospitals"
        doubtful = [name for name, terms in parts if _share_between(terms.design, self._group) > _NEARLY_THE_HOSPITAL]
        doubts = [Notice(f"'{name}' is almost the same for all patients of a hospital. {text}") for name in doubtful]
        sources = np.array([name for name, terms in parts for _ in terms.precision], dtype=str)
        return Terms.joined(len(self._group), [terms for _, terms in parts]), sources, doubts

    @property
    def terms(self) -> Terms:
        return self._made[0]

    def without(self, columns: Sequence[str]) -> Terms:
        kept = ~np.isin(self._made[1], columns)
        return Terms(np.ascontiguousarray(self.terms.design[:, kept]), self.terms.precision[kept])

    @property
    def doubts(self) -> list[Notice]:
        return self._made[2]


def _filled(make: Callable[[Array], Terms], values: Array) -> Terms:
    """Make a column's terms from its known values, and give the other patients the average of each term.

    "Missing" gets no term of its own, which a hospital could earn by leaving its deaths' rows blank.
    """
    if (known := ~np.isnan(values)).all():
        return make(values)
    terms = make(values[known])
    design = np.zeros((len(values), len(terms.precision)))
    design[known] = terms.design
    return terms._replace(design=design)


def with_profile(case_mix: Terms, profile: Array, group: Array) -> Terms | None:
    """Add a term for each profile. Return None if no hospital has patients of two profiles."""
    return Terms.joined(len(profile), [case_mix, level_terms(profile)]) if _varies_within(profile, group) else None


def _varies_within(values: Array, group: Array) -> bool:
    """Tell whether any hospital has two different values."""
    one = np.zeros(group.max() + 1)
    one[group] = values
    return bool((one[group] != values).any())


def _share_between(design: Array, group: Array) -> float:
    """Return the share of the columns' variance that lies between hospitals, beyond what chance would put there."""
    sizes = np.maximum(np.bincount(group), 1)
    total = (design**2).sum()
    within = total - sum((np.bincount(group, column) ** 2 / sizes).sum() for column in design.T)
    return 1 - within / max(len(group) - len(sizes), 1) / (total / (len(group) - 1))


def level_terms(codes: Array) -> Terms:
    """Make a term for every level. Each is drawn towards the others, the more so the fewer its events."""
    return Terms.of((codes[:, None] == np.unique(codes)).astype(float), _LEVEL_SD)


def _measurement_terms(values: Array, size: int) -> Terms:
    values = values.astype(float)
    knots = np.unique(np.quantile(values, np.linspace(0.05, 0.95, size + 1), method="inverted_cdf"))
    if len(knots) < 2:
        knots = np.unique([values.min(), values.max()])
    reach = _FARTHEST * (knots[-1] - knots[0])
    return Terms.of(natural_spline(values.clip(knots[0] - reach, knots[-1] + reach), knots), _MEASUREMENT_STEP_SD)


def _date_terms(days: Array, events: int) -> Terms:
    """Make a spline in the date's rank. It bends most where most patients came, and skips the time between waves."""
    _, index, counts = np.unique(days, return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - counts / 2)[index] / len(days)
    size = int(np.clip(events // _EVENTS_A_DATE_TERM, 1, _MOST_DATE_TERMS))
    knots = np.unique(np.quantile(ranks, np.linspace(0, 1, size + 1), method="inverted_cdf"))
    return Terms.of(natural_spline(ranks, knots), _DATE_STEP_SD)


def natural_spline(values: Array, knots: Array) -> Array:
    """Return cubic splines that are straight past the outer knots. A coefficient is the rise to the next knot."""
    if len(knots) < 2:
        return np.empty((len(values), 0))
    widths, heights = np.diff(knots), np.tri(len(knots), len(knots) - 1, -1)
    slopes, bends = np.diff(heights, axis=0) / widths[:, None], np.zeros(heights.shape)
    # The second derivatives at the inner knots are those that keep the first continuous. At the outer ones they are 0.
    links = np.diag(widths[1:-1], 1)[: len(knots) - 2, : len(knots) - 2]
    bends[1:-1] = np.linalg.solve(
        np.diag(2 * (widths[:-1] + widths[1:])) + links + links.T, 6 * np.diff(slopes, axis=0)
    )

    distinct = np.empty((index := dense_rank([values])).max() + 1)
    distinct[index] = values
    piece = np.searchsorted(knots[1:-1], distinct)
    width = widths[piece, None]
    share = (distinct - knots[piece])[:, None] / width

    def sag(share: Array) -> Array:
        """Return share³ − share, continued by its tangents."""
        inside = share.clip(0, 1)
        return inside**3 - inside + (3 * inside**2 - 1) * (share - inside)

    line = (1 - share) * heights[piece] + share * heights[piece + 1]
    return (line + (sag(1 - share) * bends[piece] + sag(share) * bends[piece + 1]) * width**2 / 6)[index]
