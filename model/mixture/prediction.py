"""Cluster probabilities and survival for a user's frame."""

from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import Any

import numpy as np
import polars as pl

from ..data.columns import bad_value, column_names, level_codes, numbers, select
from ..data.outcome import Outcome
from ..errors import ModelError
from ..numerics.arrays import Array, bisect, softmax
from ..numerics.incidence import over_gamma
from .families.spans import Spans
from .fitted import Mixture, Predictor

_FAR = 6.0  # in standard deviations
_LOG_FOREVER = 60.0
_NEGLIGIBLE = 0.001  # a probability of being in a cluster

FAR_OUTSIDE = "the value is far outside those that were fitted"
NOT_ESTIMABLE = "the prediction depends on a coefficient that is not estimable, so the data do not support it"


def _complete(table: Any, names: Iterable[str]) -> pl.DataFrame:
    frame = select(table, names)
    if frame.is_empty():
        raise ModelError("The table has no rows.")
    for column in frame:
        if column.has_nulls():
            raise bad_value(column.name, column.is_null(), "the value is missing. Fill it in, or remove the row.")
    return frame


def values_of(column: pl.Series, levels: list[str] | None) -> Array:
    """Read a column as the fitted levels, or as numbers if it has no levels."""
    return np.array(levels)[level_codes(column, levels)] if levels else numbers(column)


def outcome_columns(model: Predictor) -> list[str]:
    schema = model.mixture.schema
    return [schema.time, schema.event, *filter(None, [schema.entry])]


def counted_outcome(model: Predictor, table: Any) -> Outcome:
    """Read each patient's outcome as the fit read it."""
    schema = model.mixture.schema
    as_given = Outcome.read(_complete(table, outcome_columns(model)), schema, model.words)
    return schema.follow_up.applied(as_given, schema.entry).with_zeros_as(model.least_time)


def outcomes(model: Predictor, table: Any) -> tuple[Outcome, Spans]:
    """Return each patient's outcome, and their follow-up with its stratum."""
    schema = model.mixture.schema
    frame = _complete(table, [*outcome_columns(model), *filter(None, [schema.strata])])
    outcome = counted_outcome(model, frame)
    return outcome, Spans(outcome.time, outcome.entry, schema.strata_of(frame))


def design(model: Predictor, table: Any) -> Array:
    schema = model.mixture.schema
    return schema.design(_complete(table, schema.regressors))


def _counts_outcome(model: Predictor, table: Any, use_outcome: bool) -> bool:
    schema, known = model.mixture.schema, column_names(table)
    return use_outcome and schema.time in known and schema.event in known


def group_columns(model: Predictor, table: Any) -> list[str]:
    """Return the column of hospitals, if both the model and the table have it."""
    group = model.mixture.schema.group
    return [group] if group and group in column_names(table) else []


def hospital_codes(model: Predictor, frame: pl.DataFrame) -> Array:
    """Return the code of each patient's hospital. It is −1 if the fit did not see it, or the frame does not give it."""
    if names := group_columns(model, frame):
        return level_codes(frame[names[0]], model.mixture.schema.groups, unseen=-1)
    return np.full(frame.height, -1)


def probability_columns(model: Predictor, table: Any, use_outcome: bool) -> list[str]:
    schema = model.mixture.schema
    if not _counts_outcome(model, table, use_outcome):
        return schema.profile_columns
    group = group_columns(model, table) if model.settings.method == "conditional" else []
    return [*schema.profile_columns, *outcome_columns(model), *schema.hazard_columns, *group]


def survival_columns(model: Predictor, frailty: str, cluster: int | None) -> list[str]:
    schema = model.mixture.schema
    profile = schema.profile_columns if cluster is None and len(model.mixture.weights) > 1 else []
    group = [schema.group] if schema.group and frailty == "hospital" else []
    return [*profile, *schema.hazard_columns, *group]


def probabilities(model: Predictor, table: Any, use_outcome: bool) -> Array:
    """Return each patient's cluster probabilities. `use_outcome` applies if the table has the time and the event."""
    mixture, schema = model.mixture, model.mixture.schema
    frame = _complete(table, probability_columns(model, table, use_outcome))
    scores = mixture.profile_scores(frame)
    if _counts_outcome(model, table, use_outcome) and len(scores) > 1:
        outcome, spans = outcomes(model, frame)
        scores += mixture.outcome_scores(schema.design(frame), spans, outcome.event, hospital_codes(model, frame))
    return softmax(scores).T


def unusual(model: Predictor, table: Any) -> Iterator[tuple[str, Array]]:
    """Yield each numeric column that has values far from all that were fitted, and mark the rows that have them."""
    schema, known = model.mixture.schema, column_names(table)
    numeric = [
        *schema.continuous,
        *schema.counts,
        *(name for name in model.margins if schema.regressors.get(name, []) is None),
    ]
    for name in (name for name in numeric if name in known):
        if (far := _is_far(model, name, numbers(select(table, [name])[name]))).any():
            yield name, far


def _is_far(model: Predictor, name: str, values: Array) -> Array:
    margin = model.margins.get(name, {})
    if ceiling := model.mixture.schema.counts.get(name):
        return values > ceiling
    if "values" in margin:
        return (values < min(margin["values"])) | (values > max(margin["values"]))
    if margin:
        distance = np.abs(values - margin["normal"][0]) / margin["normal"][1]
    else:
        block, index = model.mixture.blocks["gaussian"], list(model.mixture.schema.continuous).index(name)
        means, sds = block["mean"][:, index], np.sqrt(block["covariance"][:, index, index])
        distance = (np.abs(values[:, None] - means) / sds).min(axis=1)
    low, high = (model.ranges or {}).get(name, (np.inf, -np.inf))  # a skewed column has far values of its own
    return (distance > _FAR) & ((values < low) | (values > high))


def cluster_weights(model: Predictor, table: Any, cluster: int | None) -> Array:
    """Return weights of shape (clusters, patients), or (clusters, 1) if all patients are in one cluster."""
    clusters = len(model.mixture.weights)
    if cluster is None and clusters > 1:
        return probabilities(model, table, use_outcome=False).T
    return np.eye(clusters)[int(cluster or 1) - 1][:, None]


def not_estimable(model: Predictor, table: Any, cluster: int | None) -> Iterator[tuple[str, Array]]:
    """Yield each regressor whose coefficient is not estimable, and mark the rows whose survival depends on it."""
    schema, support = model.mixture.schema, model.support
    for name, levels in schema.regressors.items():
        if any(name in known for known in support):
            values = values_of(_complete(table, [name])[name], levels)
            outside = np.array([~np.isin(values, known.get(name, values)) for known in support])
            if (rows := (outside * cluster_weights(model, table, cluster)).sum(axis=0) >= _NEGLIGIBLE).any():
                yield name, rows


def checked_times(times: Any) -> Array:
    """Return the times as an array of numbers. Durations become days, as they do in a table."""
    times = np.atleast_1d(np.asarray(times))
    if times.dtype.kind == "m" or isinstance(next(times.flat, None), timedelta):
        times = times.astype("timedelta64[us]") / np.timedelta64(1, "D")
    if times.dtype.kind in "US":
        times = pl.Series(times.ravel()).cast(pl.Float64, strict=False).to_numpy()
    if times.ndim != 1 or not times.size or not (np.isfinite(times := times.astype(float)) & (times >= 0)).all():
        raise ModelError("times must be a number or a list of numbers, and none may be negative.")
    return times


def one_time(time: Any) -> float:
    if np.ndim(time):
        raise ModelError("Give a single time here. For several times, use predict_survival.")
    return float(checked_times(time)[0])


def past_follow_up(model: Predictor, times: Any) -> list[str]:
    """Warn if a time is so late that the hazard of the competing event is not known."""
    competing = model.mixture.competing
    if not competing or checked_times(times).max() <= competing[0].followed:
        return []
    return [
        f"No patient was followed past {competing[0].followed:g}, and no competing event is assumed after that. Later "
        "risks of the event are therefore too high, and so is the chance of neither event"
    ]


def check_choices(model: Predictor, frailty: str, cluster: int | None) -> None:
    if frailty not in ("average", "hospital", "marginal"):
        raise ModelError(f"frailty must be 'average', 'hospital' or 'marginal', not {frailty!r}.")
    if cluster is not None and cluster not in range(1, len(model.mixture.weights) + 1):
        raise ModelError(f"cluster must be from 1 to {len(model.mixture.weights)}, not {cluster!r}.")


class _Patients:
    """Patients to predict for, either in one cluster or averaged over the clusters that their covariates suggest."""

    def __init__(self, model: Predictor, table: Any, frailty: str, cluster: int | None) -> None:
        check_choices(model, frailty, cluster)
        self.mixture, schema = model.mixture, model.mixture.schema
        self.marginal = frailty == "marginal"
        frame = _complete(table, survival_columns(model, frailty, cluster))
        self.weights, self.stratum = cluster_weights(model, frame, cluster), schema.strata_of(frame)
        design = schema.design(frame)
        self.risk, self.competing_risk = self.mixture.risk(design), self.mixture.competing_risk(design)
        if frailty == "hospital" and schema.group:
            hospital = level_codes(frame[schema.group], schema.groups)
            self.risk *= self.mixture.hospital_frailties()[:, hospital]
            for own, hazard in zip(self.competing_risk, self.mixture.competing, strict=True):
                own *= np.array(hazard.frailties)[hospital]

    def event_free(self, baseline: Array, competing_baseline: Array) -> Array:
        """Return the chance of no event of either kind, with shape (patients, times).

        The cumulative baseline hazards have the shape (clusters, patients or 1, times).
        """
        result = np.zeros((self.risk.shape[1], baseline.shape[2]))
        for g, own in enumerate(baseline):
            cumulative = self.risk[g][:, None] * own
            within = self.mixture.marginal(g, cumulative) if self.marginal else np.exp(-cumulative)
            if self.mixture.competing:
                theta = self.mixture.competing[g].theta if self.marginal else 0.0
                within *= np.exp(-over_gamma(theta, self.competing_risk[g][:, None] * competing_baseline[g]))
            result += self.weights[g][:, None] * within
        return result

    def incidence(self, time: float) -> Array:
        """Return the chance that the event comes by that time, and before the competing event."""
        spans = Spans(np.full(self.risk.shape[1], time), None, self.stratum)
        return (self.weights * self.mixture.incidences(spans, self.risk, self.competing_risk, self.marginal)).sum(
            axis=0
        )


def _baselines(mixture: Mixture, times: Array, stratum: Array | int | None) -> tuple[Array, Array]:
    """Return the cumulative baseline hazards of the event and of any competing event, each (clusters, times)."""
    competing = np.array([one.cumulative(times, stratum) for one in mixture.competing]).reshape(-1, len(times))
    return mixture.cumulative(times, stratum), competing


def survival(model: Predictor, table: Any, times: Any, frailty: str, cluster: int | None) -> Array:
    """Return the probability of having no event of either kind from time 0, with shape (patients, times)."""
    times = checked_times(times)
    patients = _Patients(model, table, frailty, cluster)
    strata = range(len(model.mixture.schema.strata_levels or [0]))
    by_stratum = zip(*(_baselines(model.mixture, times, number) for number in strata), strict=True)
    own_stratum = [0] if patients.stratum is None else patients.stratum
    return patients.event_free(*(np.stack(baselines, axis=1)[:, own_stratum] for baselines in by_stratum))


def risks(model: Predictor, table: Any, times: Any, frailty: str, cluster: int | None) -> Array:
    """Return the probability of the event by each time, with shape (patients, times)."""
    if not model.mixture.competing:
        return 1 - survival(model, table, times, frailty, cluster)
    patients = _Patients(model, table, frailty, cluster)
    return np.column_stack([patients.incidence(time) for time in checked_times(times)])


def median(model: Predictor, table: Any, frailty: str, cluster: int | None) -> Array:
    """Find the median by bisection on log time. It is infinite where survival never falls to a half."""
    patients = _Patients(model, table, frailty, cluster)

    def has_halved(log_time: Array) -> Array:
        baselines = _baselines(model.mixture, np.exp(log_time), patients.stratum)
        return ~(patients.event_free(*(one[..., None] for one in baselines))[:, 0] > 0.5)

    _, high = bisect(has_halved, -_LOG_FOREVER, np.full(patients.risk.shape[1], _LOG_FOREVER), steps=48)
    return np.where(high < _LOG_FOREVER, np.exp(high), np.inf)
