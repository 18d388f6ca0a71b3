"""The risk model's terms: splines for measurements and for the date of admission, and shrunk effects for levels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.case_mix import CaseMix
from ..errors import Notice
from ..numerics.arrays import Array, dense_rank

# Prior SDs, in log hazard. They matter only where deaths are few, and keep every coefficient finite.
_LEVEL_SD, _MEASUREMENT_STEP_SD, _DATE_STEP_SD = 1.0, 1.5, 0.5
_DEATHS_A_TERM, _MOST_TERMS = 20, 4
_DEATHS_A_DATE_TERM, _MOST_DATE_TERMS = 75, 40
_FARTHEST = 3
"""A spline is level from so many spans of its knots beyond them, so that one wild value cannot decide its slope."""
_NEARLY_THE_HOSPITAL = 0.9
"""The share of a column's variance between hospitals from which it is warned of."""


class Terms(NamedTuple):
    design: Array
    """(patients, terms), centred."""
    precision: Array
    """Of each coefficient's prior."""

    @classmethod
    def of(cls, columns: Array, prior_sd: float) -> "Terms":
        return cls(columns - columns.mean(axis=0), np.full(columns.shape[1], prior_sd**-2))

    @classmethod
    def joined(cls, patients: int, parts: "list[Terms]") -> "Terms":
        design = np.concatenate([np.empty((patients, 0)), *(part.design for part in parts)], axis=1)
        return cls(design, np.concatenate([np.empty(0), *(part.precision for part in parts)]))


@dataclass(frozen=True)
class CaseMixTerms:
    terms: Terms
    columns: list[str]
    """Those of `adjust` that are used."""
    by_date: bool
    notices: list[Notice]


def case_mix_terms(case_mix: CaseMix, event: Array, group: Array) -> CaseMixTerms:
    deaths, parts, used, notices = int(event.sum()), [], [], []

    def usable(name: str, values: Array, terms: Terms) -> bool:
        if not varies_within(values, group):
            if np.ptp(values):
                notices.append(
                    Notice(
                        f"'{name}' is constant within each hospital, so adjusting for it would hide their differences; "
                        "the risk model leaves it out"
                    )
                )
            return False
        if _share_between(terms.design, group) > _NEARLY_THE_HOSPITAL:
            notices.append(
                Notice(f"'{name}' nearly tells the hospital, so adjusting for it can hide differences between them")
            )
        parts.append(terms)
        return True

    measured = sum(len(np.unique(v)) > 2 for name, v in case_mix.columns.items() if name not in case_mix.levelled)
    size = int(np.clip(deaths // (_DEATHS_A_TERM * max(measured, 1)), 1, _MOST_TERMS))
    for name, values in case_mix.columns.items():
        terms = level_terms(values) if name in case_mix.levelled else _measurement_terms(values.astype(float), size)
        if usable(name, values, terms):
            used.append(name)
    by_date = False
    if case_mix.admitted and case_mix.days is not None:
        by_date = usable(case_mix.admitted, case_mix.days, _date_terms(case_mix.days, deaths))
        if not np.ptp(case_mix.days):
            notices.append(Notice(f"'{case_mix.admitted}' holds one date, so hospitals are not adjusted for time"))
    return CaseMixTerms(Terms.joined(len(event), parts), used, by_date, notices)


def varies_within(values: Array, group: Array) -> bool:
    """Whether any hospital has two different values."""
    one = np.zeros(group.max() + 1)
    one[group] = values
    return bool((one[group] != values).any())


def _share_between(design: Array, group: Array) -> float:
    """The share of the columns' variance that lies between hospitals, beyond what chance would put there."""
    sizes = np.maximum(np.bincount(group), 1)
    total = (design**2).sum()
    within = total - sum((np.bincount(group, column) ** 2 / sizes).sum() for column in design.T)
    return 1 - within / max(len(group) - len(sizes), 1) / (total / (len(group) - 1))


def level_terms(codes: Array) -> Terms:
    """A term for every level. Each is drawn towards the others, the more so the fewer its deaths."""
    return Terms.of((codes[:, None] == np.unique(codes)).astype(float), _LEVEL_SD)


def _measurement_terms(values: Array, size: int) -> Terms:
    knots = np.unique(np.quantile(values, np.linspace(0.05, 0.95, size + 1), method="inverted_cdf"))
    if len(knots) < 2:
        knots = np.unique([values.min(), values.max()])
    reach = _FARTHEST * (knots[-1] - knots[0])
    return Terms.of(natural_spline(values.clip(knots[0] - reach, knots[-1] + reach), knots), _MEASUREMENT_STEP_SD)


def _date_terms(days: Array, deaths: int) -> Terms:
    """A spline in the date's rank, which bends most where most patients came, and ignores the gaps between waves."""
    _, index, counts = np.unique(days, return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - counts / 2)[index] / len(days)
    size = int(np.clip(deaths // _DEATHS_A_DATE_TERM, 1, _MOST_DATE_TERMS))
    knots = np.unique(np.quantile(ranks, np.linspace(0, 1, size + 1), method="inverted_cdf"))
    return Terms.of(natural_spline(ranks, knots), _DATE_STEP_SD)


def natural_spline(values: Array, knots: Array) -> Array:
    """A basis of cubic splines that are straight past the outer knots. A coefficient is the rise to the next knot."""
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
        """share³ − share, continued by its tangents."""
        inside = share.clip(0, 1)
        return inside**3 - inside + (3 * inside**2 - 1) * (share - inside)

    line = (1 - share) * heights[piece] + share * heights[piece + 1]
    return (line + (sag(1 - share) * bends[piece] + sag(share) * bends[piece + 1]) * width**2 / 6)[index]
