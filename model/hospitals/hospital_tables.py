"""Everything that a fit says about hospitals, as tables in the order of their names."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from ..errors import Notice
from ..mixture.uncertainty.frailties import frailty_table
from ..mixture.uncertainty.inference import Fitted
from ..numerics.workers import Runner
from .comparison import Comparison
from .risk_terms import CaseMixTerms
from .verdicts import LEAST_TESTED, Verdicts, hospital_table, profile_table

FEW_DEATHS = 30
_FEW_HOSPITALS = 8


@dataclass(frozen=True)
class HospitalResults:
    tables: dict[str, pl.DataFrame]
    comparison: Comparison
    notices: list[Notice]


def hospital_results(
    inference: Fitted,
    verdicts: Verdicts,
    case_mix: CaseMixTerms,
    admitted: str | None,
    horizon: float,
    runner: Runner,
) -> HospitalResults:
    names, within = inference.data.schema.groups, verdicts.within
    hospitals, comparison = hospital_table(verdicts, case_mix, admitted, horizon)
    # Numbers in numeric order, then text.
    order = sorted(range(len(names)), key=lambda j: (int(names[j]) if names[j].isdecimal() else np.inf, names[j]))
    clusters = np.arange(len(within.flag))
    keys = pl.DataFrame({"cluster": (clusters + 1).repeat(len(names)), "group": names * len(clusters)})
    caseloads = (clusters[:, None] * len(names) + order).ravel()
    tables = {
        "frailties": keys.hstack(frailty_table(inference, within.flag, within.q_value, runner))[caseloads],
        "hospitals": pl.DataFrame({"group": names}).hstack(hospitals)[order],
        "profile_verdicts": keys.hstack(profile_table(verdicts, comparison))[caseloads],
    }
    notices = [*case_mix.notices, *_notices(verdicts)] if len(names) > 1 else []
    return HospitalResults(tables, comparison, notices)


def _notices(verdicts: Verdicts) -> Iterator[Notice]:
    overall = verdicts.overall
    if not overall.tested.any():
        yield Notice(f"No hospital has {LEAST_TESTED} patients, so none is given a verdict")
    elif len(overall.deaths) == 2:
        yield Notice("With two hospitals, a verdict says only that they differ: neither can stand for the typical one")
    elif len(overall.deaths) < _FEW_HOSPITALS:
        yield Notice(
            f"With fewer than {_FEW_HOSPITALS} hospitals, the typical one and the usual spread between them are "
            "uncertain, so even an extreme one may not count as unusual"
        )
    if overall.deaths.sum() < FEW_DEATHS:
        yield Notice(
            f"With fewer than {FEW_DEATHS} deaths, the risk model is rough and cannot be cross-validated, and only a "
            "very large difference between hospitals could be found"
        )
