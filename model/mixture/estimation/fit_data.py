"""The arrays of a fit, scaled and collapsed into bundles."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ...data.outcome import Outcome
from ...data.schema import Covariates, Schema
from ...numerics.arrays import Array, dense_rank, is_binary
from ..families.baselines import Baseline
from ..families.blocks import Blocks
from ..families.spans import Spans, parametric_baseline
from .members import Members, as_shares

_FAR_FROM_ZERO = 100  # in SDs of the regressor


class Bundles(NamedTuple):
    """Patients who share hospital, span, event and regressors have one survival term. Sorted by hospital."""

    of_patient: Array
    group: Array
    time: Array
    """Index into `spans`."""
    event: Array
    pattern: Array
    """Index into `patterns`."""
    patterns: Array
    """The distinct sets of scaled regressors, (terms, patterns). Each lies together in memory."""
    spans: Spans
    """The distinct spans, in order of time."""


@dataclass(frozen=True)
class FitData:
    """A row for each patient. It holds no patient id, so it can go to other processes and machines."""

    schema: Schema
    outcome: Outcome
    stratum: Array | None
    group: Array
    design: Array
    covariates: Covariates
    log_time_scale: float
    design_scale: Array
    rounding: Array
    """For each continuous column, the step that its values are rounded to."""
    centres: Array
    """The rounded median of each term of the design, or 0 for one that is 0/1."""
    centred: bool
    knots: tuple[float, ...] = ()

    @classmethod
    def scaled(
        cls,
        schema: Schema,
        outcome: Outcome,
        stratum: Array | None,
        group: Array,
        design: Array,
        covariates: Covariates,
        centred: bool,
        knots: tuple[float, ...],
    ) -> Self:
        """Choose scales under which every working parameter is of order 1, whatever the units."""
        design_scale = np.array([_spread(column) for column in design.T])
        rounding = np.array([_rounding(column) for column in covariates.continuous.T])
        centres = np.array([_centre(column) for column in design.T])
        scales = np.log(outcome.time[outcome.event]).mean(), design_scale, rounding, centres, centred
        return cls(schema, outcome, stratum, group, design, covariates, *scales, knots)

    def with_columns(self, schema: Schema, design: Array, covariates: Covariates) -> Self:
        return self.scaled(schema, self.outcome, self.stratum, self.group, design, covariates, self.centred, self.knots)

    def with_terms(self, kept: Array) -> Self:
        """Keep only some terms. The result serves only for a search, since the schema still names them all."""
        design = self.design[:, kept]
        return replace(self, design=design, design_scale=self.design_scale[kept], centres=self.centres[kept])

    @property
    def event(self) -> Array:
        return self.outcome.event

    @property
    def spans(self) -> Spans:
        return Spans(self.outcome.time, self.outcome.entry, self.stratum)

    def baseline(self, name: str) -> Baseline:
        """Return the named baseline, for scaled time."""
        if name not in self._baselines:
            self._baselines[name] = parametric_baseline(
                name, self.knots, self.schema.strata_levels, self.log_time_scale
            )
        return self._baselines[name]

    @cached_property
    def _baselines(self) -> dict[str, Baseline]:
        return {}

    def in_users_units(self, baseline: Baseline, working: Array) -> Array:
        """Turn the parameters that a fit works on into a cluster's named parameters."""
        layout = baseline.layout
        named = baseline.named(layout.baseline(working), self.log_time_scale)
        return layout.join(named, layout.regression(working) / self.design_scale, layout.theta(working))

    def origin(self, baseline: Baseline) -> Array:
        """Return the regressors' values at which the baseline stands.

        Without centring that is 0. But where a shift changes only the baseline's level, a regressor as far from 0 as a
        calendar year is centred regardless, since the level at 0 would overflow.
        """
        far = np.abs(self.centres) > _FAR_FROM_ZERO * self.design_scale
        return self.centres * (self.centred | (far & baseline.absorbs_shift))

    def patterns(self, baseline: Baseline) -> Array:
        """Return the bundles' patterns, measured from the baseline's origin."""
        if baseline.absorbs_shift not in self._patterns:
            shift = (self.origin(baseline) / self.design_scale)[:, None]
            self._patterns[baseline.absorbs_shift] = (
                self.bundles.patterns - shift if shift.any() else self.bundles.patterns
            )
        return self._patterns[baseline.absorbs_shift]

    @cached_property
    def _patterns(self) -> dict[bool, Array]:
        return {}

    def take(self, rows: Array, group: Array) -> Self:
        """Take the given rows, and put them in the given hospitals."""
        covariates = Covariates(*(part[rows] for part in self.covariates))
        return replace(
            self,
            outcome=self.outcome.take(rows),
            stratum=None if self.stratum is None else self.stratum[rows],
            group=group,
            design=self.design[rows],
            covariates=covariates,
        )

    def __len__(self) -> int:
        return len(self.group)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def n_groups(self) -> int:
        return int(self.group.max()) + 1

    @cached_property
    def loglik_offset(self) -> float:
        """Add this to an objective in scaled time to have it in the user's unit."""
        return float(-self.event.sum() * self.log_time_scale)

    @cached_property
    def partial_spread(self) -> Array:
        """The SD of each continuous column, given the others."""
        return np.linalg.inv(np.atleast_2d(np.cov(self.covariates.continuous.T))).diagonal() ** -0.5

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.schema)

    @cached_property
    def statistics(self) -> Array:
        return self.blocks.statistics(self.covariates)

    def sums(self, members: Members, clusters: int) -> Array:
        """Return each cluster's sums of the statistics. The first is its size."""
        return as_shares(members, clusters) @ self.statistics.T

    def coefficients(self, sums: Array) -> Array:
        """Fit the weights and the blocks to the sums. Return each cluster's coefficients on the statistics."""
        return self.blocks.log_density(sums[:, 0] / len(self), self.blocks.fit(sums))

    @cached_property
    def bundles(self) -> Bundles:
        pattern = dense_rank(list(self.design.T)) if self.design.size else np.zeros(len(self), dtype=np.int64)
        span = dense_rank([part for part in self.spans if part is not None])
        bundle = dense_rank([self.group, span, self.event, pattern])
        member = _one_of_each(bundle)
        # Patterns are renumbered in the order of the bundles, so that a pass over those reads memory in order too.
        pattern = dense_rank([_one_of_each(pattern[member])])[pattern]
        patterns = np.ascontiguousarray(self.design[_one_of_each(pattern)], dtype=float)
        patterns /= self.design_scale
        event, spans = self.event[member].astype(np.int64), self.spans.take(_one_of_each(span))
        return Bundles(bundle, self.group[member], span[member], event, pattern[member], patterns.T, spans)


def _one_of_each(rank: Array) -> Array:
    rows = np.empty(rank.max() + 1, dtype=np.int64)
    rows[rank] = np.arange(len(rank))
    return rows


def _centre(column: Array) -> float:
    """Return the rounded median. A report shows it, and a mean or an exact median could reveal a patient's value."""
    if ((column == 0) | (column == 1)).all():
        return 0.0
    return round(float(np.median(column)), 1 - int(np.floor(np.log10(_spread(column)))))


def _spread(column: Array) -> float:
    """Return a regressor's SD. A binary one gets its range, so that it stays 0/1 however rare it is."""
    return (float(np.ptp(column)) or 1.0) if is_binary(column) else float(column.std())


def _rounding(column: Array) -> float:
    """Estimate the step h of a column's rounding, in its own unit.

    Two values rounded to h tie with probability h ∫f², and ∫f² is taken from a normal of the same spread. This gives
    about 1 for whole years, and most of 10 for a blood pressure that is heaped on tens but holds other values too.
    """
    counts = np.unique(column, return_counts=True)[1].astype(float)
    ties = (counts * (counts - 1)).sum() / (len(column) * (len(column) - 1))
    spread = min(column.std(), np.subtract(*np.quantile(column, [0.75, 0.25])) / 1.349 or np.inf)
    return float(spread * max(ties * 2 * np.sqrt(np.pi), 0.01))  # the floor guards a column with no ties
