"""The rules that give a hospital a caution: its records are out of line in a way that can move its verdict."""

from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import special

from ..numerics.arrays import Array, is_binary
from .records import Adjusted, Records, Share
from .risk_model import Baseline
from .verdicts import Verdicts

_P_VALUE, _POINTS = 0.001, 0.05
"""A share is out of line if it exceeds the median hospital's by these points, and chance is this unlikely."""
_P_VALUE_IF_LOWER = 0.05
"""Missing late events could explain a flag of "lower". Few hospitals have that flag, so they need less evidence."""
_LEAST_RATIO, _STANDARD_ERRORS = 0.75, 3.5
"""A ratio is out of line below this or above its inverse, and beyond so many standard errors."""
_ROBUST_SDS, _SDS_A_MEDIAN = 3, 1.4826
"""A ratio lies outside its peers' spread beyond so many SDs, as estimated from their median distance from 1."""
_OWN_SHARE, _TIMES_ELSEWHERE, _SHARE_OF_LEVEL = 0.25, 10, 1 / 3
"""A level is a hospital's own if it is common there and rare elsewhere, and the hospital has much of it."""


class Finding(NamedTuple):
    kind: str
    hospitals: Array
    """Which hospitals are out of line."""
    columns: tuple[str, ...] = ()
    """The columns of the risk model that are therefore doubtful."""


class Cautions:
    """Every hospital's cautions. `judge_without` must return the verdicts of a risk model without some columns."""

    def __init__(
        self,
        records: Records,
        verdicts: Verdicts,
        judge_without: Callable[[tuple[str, ...]], Verdicts],
        relative_risk: Array,
        baseline: Baseline,
    ) -> None:
        self._records, self._verdicts, self._without = records, verdicts, cache(judge_without)
        found = self._findings(relative_risk, baseline)
        self.findings = [one._replace(hospitals=one.hospitals & verdicts.tested) for one in found]
        """If a kind of caution is not in this list, it could not be checked."""

    def _findings(self, relative_risk: Array, baseline: Baseline) -> Iterator[Finding]:
        records = self._records
        facts, words = records.facts, records.patients.outcome.words
        if records.comorbidity:
            yield self._coding(records.comorbidity)
        yield from _missing_values(records)
        if "transferred_in" in facts:
            yield Finding("transfers", _too_many(records, records.share(facts["transferred_in"])))
        if words.in_hospital and records.length_of_stay:
            yield Finding("length_of_stay", _far_from_1(records.length_of_stay))
        if words.is_death and not words.in_hospital:
            flagged_lower = self._verdicts.flag == "lower"
            yield Finding("follow_up", _few_late_events(records, relative_risk, baseline, flagged_lower))
        if "not_followed" in facts and not words.in_hospital:
            yield Finding("follow_up", _too_many(records, records.share(facts["not_followed"])))
        if "planned_return" in facts and not words.is_death:
            yield Finding("planned", _too_many(records, records.share(facts["planned_return"])))
        yield from _own_levels(records)

    def _coding(self, comorbidity: Adjusted) -> Finding:
        """Find the hospitals that record far more or far fewer conditions than the others.

        A hospital within the usual spread gets a caution only if it is flagged, with or without these columns. Patients
        can truly differ that much, and a quarter of the hospitals would then get a caution for no reason.
        """
        columns, far = tuple(self._records.comorbidity_columns), _far_from_1(comorbidity)
        distance = np.abs(np.log(np.maximum(comorbidity.ratio, 1e-9)))
        matters = (distance > _ROBUST_SDS * _SDS_A_MEDIAN * self._records.median(distance)) | self._verdicts.flagged
        if (far & ~matters).any():
            matters |= self._without(columns).flagged
        return Finding("coding", far & matters, columns)

    @property
    def kinds(self) -> list[str]:
        return list(dict.fromkeys(one.kind for one in self.findings if one.hospitals.any()))

    @cached_property
    def table(self) -> pl.DataFrame:
        """Each hospital's kinds of caution, its doubtful columns, and its verdict by a risk model without those."""
        rows = []
        for j in range(len(self._verdicts.flag)):
            own = [one for one in self.findings if one.hospitals[j]]
            kinds = ";".join(dict.fromkeys(one.kind for one in own)) or None
            if columns := tuple(dict.fromkeys(name for one in own for name in one.columns)):
                other = self._without(columns)
                rows.append((kinds, ";".join(columns), other.events[j] / other.expected[j], str(other.flag[j])))
            else:
                rows.append((kinds, None, None, None))
        schema = {"caution": str, "doubtful_columns": str, "ratio_without": float, "flag_without": str}
        return pl.DataFrame(rows, schema, orient="row")


def _far_from_1(found: Adjusted) -> Array:
    outside = (found.ratio < _LEAST_RATIO) | (found.ratio > 1 / _LEAST_RATIO)
    return outside & (np.abs(found.ratio - 1) > _STANDARD_ERRORS * found.se)


def _at_least(count: Array, among: Array, chance: Array) -> Array:
    """Return the binomial probability of this count or more."""
    return np.where(count > 0, special.betainc(np.maximum(count, 1), among - count + 1, chance), 1)


def _too_many(records: Records, share: Share) -> Array:
    """Test against the median hospital, or against all the others together if that share is higher.

    Among small hospitals the median is often 0, and then a single case would be enough.
    """
    count, among, median = *share, records.median(share.value)
    elsewhere = (count.sum() - count + 1) / (among.sum() - among + 2)
    return (share.value > median + _POINTS) & (_at_least(count, among, np.fmax(median, elsewhere)) < _P_VALUE)


def _missing_values(records: Records) -> Iterator[Finding]:
    """Look at the blanks among all patients and among those with the event, in each column and in all together."""

    def too_many(blank: Array) -> Array:
        among_events = records.share(blank, records.patients.outcome.event)
        return _too_many(records, records.share(blank)) | _too_many(records, among_events)

    by_column = [Finding("missing", too_many(blank), (name,)) for name, blank in records.blanks.items()]
    yield from by_column
    explained = np.any([one.hospitals for one in by_column], axis=0)
    yield Finding("missing", too_many(records.any_blank) & ~explained, tuple(records.blanks))
    yield Finding("missing", _too_many(records, records.without_outcome))


def _few_late_events(records: Records, relative_risk: Array, baseline: Baseline, flagged_lower: Array) -> Array:
    """Find the hospitals whose late events are too few, both for their patients and beside their own early events.

    Late means after discharge. Where that day is not known, it means after the median time of an event.
    """
    outcome = records.patients.outcome
    middle, discharge = np.median(outcome.time[outcome.event]), records.discharge
    split = np.fmin(outcome.time, middle if discharge is None else discharge)
    start = np.zeros(len(split)) if outcome.entry is None else outcome.entry
    at_start, at_split, at_end = map(baseline.cumulative, (start, np.maximum(split, start), outcome.time))
    is_late = outcome.event & (outcome.time > split)
    late, early = records.sums(is_late), records.sums(outcome.event & ~is_late)
    if not late.any() or not early.any():
        return np.zeros(len(late), dtype=bool)
    expected_late, expected_early = (
        (exposure := records.sums(relative_risk * span)) * events.sum() / exposure.sum()
        for events, span in ((late, at_end - at_split), (early, at_split - at_start))
    )
    chance = expected_early / np.maximum(expected_early + expected_late, 1e-300)
    few = (late < _LEAST_RATIO * expected_late) & (late * expected_early < _LEAST_RATIO * early * expected_late)
    return few & (_at_least(early, early + late, chance) < np.where(flagged_lower, _P_VALUE_IF_LOWER, _P_VALUE))


def _own_levels(records: Records) -> Iterator[Finding]:
    """Find a level whose risk is learnt mostly from one hospital, so that adjusting for it hides that hospital."""
    case_mix = records.patients.case_mix
    for name in records.case_mix.columns:
        values = case_mix.columns[name]
        known = values[~np.isnan(values)]
        for level in np.unique(known) if name in case_mix.levelled or is_binary(known) else ():
            count, among = share = records.share(values == level)
            elsewhere = (count.sum() - count) / np.maximum(among.sum() - among, 1)
            is_own = (share.value >= np.maximum(_OWN_SHARE, _TIMES_ELSEWHERE * elsewhere)) & _too_many(records, share)
            yield Finding("case_mix", is_own & (count >= _SHARE_OF_LEVEL * count.sum()), (name,))
