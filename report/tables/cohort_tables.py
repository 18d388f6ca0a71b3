"""Summaries of the patients themselves, under disclosure control."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import polars as pl
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from ...common.observed_incidence import CENSORED
from ..disclosure import Rounding, ShownCount
from ..report_inputs import ReportInputs
from .incidences import SHARES, outcome_counts, shown_incidences

_CURVE_STEPS = 18
_NO_SUMMARY = (None,) * 5


class _Described(NamedTuple):
    """Some patients, each with a weight unless all count in full, and the rounding of their counts."""

    patients: pl.DataFrame
    weights: NDArray[np.float64] | None
    among: Rounding

    @property
    def size(self) -> int:
        """The rounded number of patients. It is never 0, so that a share can be taken of it."""
        return max(self.among.patients.value, self.among.control.step)

    def total(self, marked: pl.Series) -> int:
        return int(marked.sum()) if self.weights is None else round(self.weights[marked.to_numpy()].sum())

    def with_level(self, name: str, level: object) -> ShownCount:
        return self.among.part(f"{name}[{level}]", self.total(self.patients[name] == level))


class CohortTables:
    def __init__(self, inputs: ReportInputs) -> None:
        self.inputs, self.control, self.columns = inputs, inputs.facts.control, inputs.facts.columns
        patients, cluster, keys = inputs.patients, inputs.members["cluster"], inputs.members["key"]
        self.members = {g: patients.filter(cluster == g) for g in sorted(set(cluster))}
        self.rounding = {"all": self.control.among(keys)} | {
            g: self.control.among(keys.filter(cluster == g)) for g in self.members
        }
        described = self.columns.measurements + self.columns.categorical
        others = [name for name in self.columns.regressors if name not in described]
        levelled = [name for name in others if self.columns.regressors[name] or patients[name].n_unique() <= 2]
        self.levelled = self.columns.categorical + levelled
        self.measured = self.columns.measurements + [name for name in others if name not in levelled]

    def clusters(self) -> pl.DataFrame:
        """Round the fit's table of clusters, and add a row for the whole cohort."""
        exact = self.inputs.fit["clusters"]
        rows = [
            {"cluster": str(cluster)}
            | outcome_counts(self.rounding[cluster], self._outcomes(patients), self.inputs.facts)
            for cluster, patients in {**self.members, "all": self.inputs.patients}.items()
        ]
        counts = pl.DataFrame(rows).cast({name: pl.Float64 for name in SHARES if name in rows[0]})
        rest = exact.drop(counts.columns).with_columns(pl.col(pl.Float64).round(3))
        rest = rest.with_columns(pl.col("certainty").round(2))
        return counts.hstack(pl.concat([rest, rest.clear(1)]))

    def _described(self, cluster: int | str) -> _Described:
        """Return the patients by whom a cluster's covariates are described. Under EM, each counts by their share.

        The expected counts have the same blur as the assigned ones. Where the two agree, they cannot be averaged.
        """
        among, shares = self.rounding[cluster], self.inputs.shares
        if isinstance(cluster, str):
            return _Described(self.inputs.patients, None, among)
        if shares is None:
            return _Described(self.members[cluster], None, among)
        weights = shares.to_series(cluster - 1).to_numpy()
        return _Described(self.inputs.patients, weights, replace(among, size=round(weights.sum())))

    def size(self, cluster: int) -> int:
        """Return the rounded number of patients of which the cluster's shares are taken."""
        return self._described(cluster).size

    def share_of_zeros(self, cluster: int | str, name: str) -> float | None:
        """Return the rounded share of a cluster that has the count 0. It is None if very few patients have."""
        own = self._described(cluster)
        return _shares(own.with_level(name, 0), own.size)[0]

    def has_few_above_zero(self, cluster: int | str, name: str) -> bool:
        """Say whether so few patients have a count above 0 that its mean would give their values away."""
        own = self._described(cluster)
        return not own.among.at_least(f"{name} above 0", own.total(own.patients[name] > 0))

    def continuous(self) -> pl.DataFrame:
        """Give means, SDs and quartiles. The time is that of the patients who had the event."""
        rows = []
        for cluster, patients in {"all": self.inputs.patients, **self.members}.items():
            own = self._described(cluster)
            for name in self.measured:
                is_withheld = name in self.columns.counts and self.has_few_above_zero(cluster, name)
                found = _NO_SUMMARY if is_withheld else self._summary(own.patients[name], own.weights)
                rows.append((str(cluster), name, *found))
            died = patients.filter(pl.col(self.columns.event) == 1)[self.columns.time]
            rows.append((str(cluster), died.name, *self._summary(died, None)))
        schema = {"cluster": str, "column": str} | dict.fromkeys(("mean", "sd", "q1", "median", "q3"), float)
        return pl.DataFrame(rows, schema, orient="row")

    def _summary(self, values: pl.Series, weights: NDArray[np.float64] | None) -> Sequence[float | None]:
        x, quarters = values.cast(pl.Float64).to_numpy(), [0.25, 0.5, 0.75]
        if not self.control.has_quartiles(len(x) if weights is None else int(weights.sum())):
            return _NO_SUMMARY
        if weights is None:
            found = [x.mean(), x.std(ddof=1), *np.quantile(x, quarters)]
        else:
            mean = np.average(x, weights=weights)
            sd = np.sqrt(np.average((x - mean) ** 2, weights=weights))
            found = [mean, sd, *np.quantile(x, quarters, weights=weights, method="inverted_cdf")]
        # Rounded, since an exact mean of whole numbers gives away how many there are.
        return [float(f"{value:.3g}") for value in found]

    def categorical(self) -> pl.DataFrame:
        rows = []
        for name in self.levelled:
            levels = self.inputs.patients[name].unique().sort().to_list()
            if levels == ["0"] and name in self.columns.conditions:
                levels.append("1")  # a condition that nobody has is shown like a rare one
            for cluster in ("all", *self.members):
                own = self._described(cluster)
                for level in levels:
                    count = own.with_level(name, level)
                    text = f"{level:g}" if isinstance(level, float) else str(level)
                    rows.append((str(cluster), name, text, count.label, *_shares(count, own.size)))
        schema = dict.fromkeys(["cluster", "column", "level", "patients"], str)
        return pl.DataFrame(rows, schema | dict.fromkeys(("share", "share_low", "share_high"), float), orient="row")

    def _any_small(self, cluster: int, name: str, counts: Iterable[int]) -> bool:
        """Say whether a count is small. Some slightly larger ones pass too, so that a change proves nothing."""
        return any(not self.rounding[cluster].at_least(name, count) for count in counts)

    def clusters_with_small_pairs(self) -> set[int]:
        pairs = list(combinations(self.columns.categorical, 2))
        counts = {g: [n for pair in pairs for n in p.group_by(pair).len("\0")["\0"]] for g, p in self.members.items()}
        return {g for g, found in counts.items() if self._any_small(g, "pairs", found)}

    def terms_with_small_deaths(self) -> set[tuple[int, str]]:
        found = set()
        for cluster, patients in self.members.items():
            died = patients.filter(pl.col(self.columns.event) == 1)
            for name, levels in self.columns.regressors.items():
                if name in self.levelled and self._any_small(cluster, name, died[name].unique_counts()):
                    terms = [f"{name}[{level}]" for level in levels] if levels else [name]
                    terms += [term for term, columns in (self.columns.formula_terms or {}).items() if name in columns]
                    found |= {(cluster, term) for term in terms}
        return found

    def _outcomes(self, patients: pl.DataFrame) -> pl.DataFrame:
        entry = patients[self.columns.entry] if self.columns.entry else 0.0
        return patients.select(time=patients[self.columns.time], cause=patients[self.columns.event], entry=entry)

    def kaplan_meier(self) -> pl.DataFrame:
        """Give the observed survival, or the incidences of two competing events, while enough patients are at risk."""
        rows = []
        for cluster, patients in self.members.items():
            outcomes, among = self._outcomes(patients), self.rounding[cluster]
            time, cause, entry = (column.to_numpy() for column in outcomes)
            rows.append((cluster, 0.0, among.count("patients", (entry == 0).sum()).value, 1.0, 0.0, 0.0))
            for end in np.linspace(0, self.inputs.facts.horizon, _CURVE_STEPS + 1)[1:].tolist():
                is_at_risk = np.where(cause == CENSORED, time >= end, time > end) & (entry < end)
                at_risk = among.count("patients", is_at_risk.sum()).value
                own, other = shown_incidences(among, outcomes, end)
                if own and at_risk >= 2 * self.control.step:
                    rows.append((cluster, end, at_risk, round(1 - own, 3), round(own, 3), other and round(other, 3)))
        incidences = ["incidence", "competing_incidence"]
        schema = {"cluster": int, "time": float, "at_risk": int} | dict.fromkeys(["survival", *incidences], float)
        table = pl.DataFrame(rows, schema, orient="row")
        return table.drop("survival" if self.inputs.facts.words.competing else incidences)

    def plane(self) -> pl.DataFrame:
        """Bin the first two measurements, split by the two binary columns that best tell clusters apart."""
        schema = {"panel": str, "cluster": int, "x_column": str, "y_column": str}
        schema |= {"x": float, "y": float, "at_least": int}
        return pl.DataFrame(list(self._bins()) if len(self.columns.measurements) > 1 else [], schema, orient="row")

    def _bins(self) -> Iterator[tuple[object, ...]]:
        patients, axes = self.inputs.patients, self.columns.measurements[:2]

        def contrast(name: str) -> float:
            return float(
                np.ptp([(members[name] == patients[name][0]).to_numpy().mean() for members in self.members.values()])
            )

        binary = [name for name in self.columns.categorical if patients[name].n_unique() == 2]
        facets = [name for name in binary if name in sorted(binary, key=contrast, reverse=True)[:2]]
        panel = (
            pl.concat_str([f"{name}[" + pl.col(name) + "]" for name in facets], separator=" | ")
            if facets
            else pl.lit("")
        )
        centres = []
        for name in axes:
            # Bins lie on round numbers from zero, so their edges say nothing of the extremes.
            spread = float(patients[name].to_numpy().std())
            ticks = MaxNLocator(nbins=10, steps=[1, 2, 2.5, 5, 10]).tick_values(0, 4.5 * spread)
            width = ticks[1] - ticks[0]
            if name in self.columns.counts:  # each bin holds equally many whole numbers
                width = np.ceil(width)
                centres.append((pl.col(name) / width).floor() * width + (width - 1) / 2)
            else:
                centres.append(((pl.col(name) / width).floor() + 0.5) * width)
        keys = patients.select(panel=panel, cluster=self.inputs.members["cluster"], x=centres[0], y=centres[1])
        for name, cluster, x, y, count in keys.group_by(keys.columns).len().sort(keys.columns).rows():
            if rounded := self.rounding[cluster].at_least(f"{name} {x} {y}", count):
                yield name, cluster, *axes, x, y, rounded


def _shares(count: ShownCount, size: int) -> tuple[float | None, float, float]:
    share = round(count.value / size, 3) if count.value else None
    return share, round(count.low / size, 3), round(min(count.high / size, 1), 3)
