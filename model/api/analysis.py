"""A whole analysis: the mixture and the comparison of hospitals, side by side. Only this module joins the two."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl

from ..data.case_mix import NO_CASE_MIX
from ..errors import Notice
from ..evaluation.cross_validation import Scores
from ..evaluation.questions import answer_table
from ..hospitals.analysis import HospitalAnalysis
from ..hospitals.profile_questions import effects_differ, predict_better
from ..hospitals.within_profiles import WithinProfiles
from ..mixture.cox_regression import fit_cox_regression
from ..mixture.families.spans import COX
from ..mixture.fitted import Predictor
from ..mixture.grid_fit import fit_mixture
from ..mixture.inputs import Prepared
from ..mixture.mixture_fit import FoldPrediction, predict_fold
from ..mixture.settings import ModelSettings
from ..mixture.uncertainty.frailties import frailty_table
from ..numerics.arrays import Array
from ..numerics.workers import Runner, one_thread
from .results import Results

_LARGE_DESIGN = 1_000_000
"""In patients times terms. A fit to such a table spends its time on large arrays."""
_REPEATED_EPISODES = (
    "Some people have several episodes. The verdicts allow for that, but the fitted parameters' standard errors and "
    "p-values do not, so they are too small. The unadjusted frailties also overstate how much hospitals differ"
)
_WITH_WEAKNESSES = ("hospitals", "hospital_records", "profile_verdicts", "frailties", "performance", "calibration")
"""Whoever reads one of these tables must also learn whether the risk model fits poorly."""


def _as_technical(notices: Iterable[Notice]) -> list[Notice]:
    return [replace(notice, kind="technical") if notice.kind == "general" else notice for notice in notices]


class Analysis:
    """Fits the mixture at once, and works out each of the other tables on first use. It holds the patients' rows."""

    def __init__(self, prepared: Prepared, settings: ModelSettings, runner: Runner) -> None:
        self.prepared, self.attrition, data = prepared, prepared.attrition, prepared.data
        self.runner = runner.in_threads() if data.design.size > _LARGE_DESIGN else runner
        self._notices, self._weaknesses, self._doubts = list(prepared.notices), [], []
        if data.n_groups == 1 and settings.frailty != ("none",):
            text = "There is only one hospital, so no frailty was fitted. Its effect is part of the baseline"
            self._notices.append(Notice(text, kind="technical"))
            settings = settings.model_copy(update={"frailty": ("none",)})
        if (person := prepared.outcome.person) is not None and len(np.unique(person)) < len(person):
            self._notices.append(Notice(_REPEATED_EPISODES, kind="technical"))
        with one_thread():
            if settings.baseline == (COX,):
                self.fit = fit = fit_cox_regression(data, settings)
            else:
                self.fit = fit = fit_mixture(data, prepared.start, settings, self.runner)
            # A regression without a group has nobody to judge, and no profile to check.
            is_plain = not data.schema.group and len(fit.probabilities) == 1
            patients = replace(prepared, case_mix=NO_CASE_MIX) if is_plain else prepared
            # Only the complete rows have a profile, but a whole hospital's verdict is about all its patients.
            self.whole = self._complete = HospitalAnalysis(patients, settings, self.runner, validating=not is_plain)
            if prepared.everyone:
                self.whole = HospitalAnalysis(prepared.everyone, settings, self.runner)
                same_horizon = settings.model_copy(update={"horizon": self.whole.horizon})
                self._complete = HospitalAnalysis(patients, same_horizon, self.runner)
            self.within = self._within(fit.profile, len(fit.probabilities))
            mixture = fit.mixture
            self._notices += [*_as_technical(fit.notices), *self.whole.notices]
            self._tables = dict(fit.tables)
            if fit.sensitivity:
                summary, flags, self._doubts = fit.sensitivity(self._flags)
                self._tables |= {"sensitivity": summary, "sensitivity_flags": flags}
        self.assignments = fit.assignments(prepared.rows)
        self.predictor = Predictor(
            settings=settings,
            mixture=mixture,
            margins=prepared.margins,
            horizon=self.whole.horizon,
            least_time=prepared.least_time,
            support=fit.support,
            ranges=prepared.ranges,
            words=prepared.outcome.words,
        )

    @property
    def notices(self) -> list[Notice]:
        """The warnings that are known so far."""
        return [*self._notices, *self._weaknesses, *_as_technical(self._doubts)]

    @property
    def _on_first_use(self) -> dict[str, Callable[[], pl.DataFrame]]:
        return {
            "clusters": lambda: self.fit.cluster_table(self.whole.horizon).with_columns(
                hospitals_compared=self.within.compared
            ),
            "frailties": self._frailties,
            "hospitals": lambda: self.whole.table,
            "hospital_records": lambda: self.whole.records,
            "profile_verdicts": lambda: self.within.table,
            "performance": lambda: pl.concat([self.whole.scores.performance, self._mixture_scores.performance]),
            "calibration": lambda: pl.concat([self.whole.scores.calibration, self._mixture_scores.calibration]),
            "profile_checks": self._profile_checks,
        }

    def table(self, name: str) -> Any:
        """Return a table, or None if this fit has none of that name."""
        with one_thread():
            if name not in self._tables and (work_out := self._on_first_use.get(name)):
                self._tables[name] = work_out()
            if name in _WITH_WEAKNESSES:
                self._weaknesses = self.whole.weaknesses
        return self._tables.get(name)

    def results(self) -> Results:
        """Work out every table."""
        tables = self.fit.tables | {name: self.table(name) for name in self._on_first_use} | self._tables
        return Results(
            **vars(self.predictor),
            attrition=self.attrition,
            notices=self.notices,
            bootstrap_failed=self.fit.bootstrap_failed,
            tables=tables,
            comparison=self.whole.comparison,
        )

    def _within(self, profile: Array, profiles: int) -> WithinProfiles:
        if profiles == 1:
            return WithinProfiles(self.whole, np.zeros(len(self.whole.patients), dtype=np.int64), 1)
        return WithinProfiles(self._complete, profile, profiles)

    def _flags(self, profile: Array, profiles: int) -> set[tuple[str, str]]:
        same = np.array_equal(profile, self.within.profile)
        return self.whole.flags | (self.within if same else self._within(profile, profiles)).flags

    def _frailties(self) -> pl.DataFrame:
        """Return the frailties, with a copy of the verdicts within profiles for the programs that read them here."""
        table = self.prepared.by_cluster_and_name(frailty_table(self.fit.inference, self.fit.labels, self.runner))
        verdicts = table.select("cluster", "group").join(self.within.table, ["cluster", "group"], maintain_order="left")
        table.insert_column(table.get_column_index("median"), verdicts["flag"])
        return table.insert_column(table.get_column_index("expected"), verdicts["q_value"])

    @cached_property
    def _fold_predictions(self) -> list[FoldPrediction]:
        predict = partial(predict_fold, self.prepared.data, self.fit.refit, self.fit.labels, self.whole.horizon)
        tasks = [partial(predict, held_out) for held_out in self._complete.folds.held_out]
        return self.runner.in_threads().run("Cross-validation", tasks)

    @cached_property
    def _mixture_scores(self) -> Scores:
        scores = self._complete.folds.scores("mixture", [fold.risks for fold in self._fold_predictions])
        self._doubts = [*self._doubts, *filter(None, [scores.failure])]
        return scores

    def _profile_checks(self) -> pl.DataFrame:
        if self.fit.profiles_remain is None:
            return answer_table([])
        folds = [] if self._mixture_scores.failure else self._fold_predictions
        better = predict_better(self.within, [fold.profile for fold in folds])
        return answer_table([self.fit.profiles_remain(), better, effects_differ(self.within)])
