"""Whether EM, CEM and StepMix find the true kinds of patient, and no others. Also how long EM takes.

python benchmarks/profiles.py [DRAWS [WORDS]]

There are 50 draws a row by default. WORDS keeps the rows with that text, such as "Four kinds: em", or "speed".
"""

import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import profile_scenarios as cohorts
import scenarios
from stepmix import StepMix

from common import COLUMNS, least, show
from frailmix import FrailtyCWM
from frailmix.common.partitions import adjusted_rand_index, matching
from frailmix.model.numerics.workers import Runner

_ACUTE = {"continuous": "age", "regressors": "age,male", "centre": True}
_CONDITIONS = _ACUTE | {"categorical": ",".join(cohorts.CONDITIONS)}
_BRIEF = {"baseline": "lognormal", "starts": 4, "clusters": "1-4"}
"""Most rows have a smaller search than the default, to save time."""


class Scenario(NamedTuple):
    name: str
    draw: Callable[[np.random.Generator], pl.DataFrame]
    settings: dict[str, Any]
    rivals: tuple[str, ...] = ("cem",)
    truth: dict[tuple[int, str], float] | None = None
    """The true value of some parameters, by kind and name."""


def reflected(rng: np.random.Generator) -> pl.DataFrame:
    return scenarios.paper(rng, np.ones(scenarios.HOSPITALS)).with_columns(kind=pl.col("true_cluster") - 1)


_BOTH, _SCORE = ("cem", "stepmix"), _ACUTE | {"counts": "score"}
SCENARIOS = (
    Scenario("Four kinds", cohorts.four_kinds, _CONDITIONS, _BOTH, cohorts.FOUR_KINDS_TRUTH),
    Scenario("The paper's model", cohorts.paper, COLUMNS, _BOTH, cohorts.SMALL_CLUSTER_TRUTH),
    Scenario("One population, a score with many zeros", cohorts.zero_heavy_score, _SCORE | {"clusters": "1-3"}),
    Scenario("One population, a sum of weights", cohorts.summed_score, _SCORE | _BRIEF | {"clusters": "1-3"}),
    Scenario("One population, graded conditions", cohorts.graded_conditions, _CONDITIONS | _BRIEF),
    Scenario(
        "One population, a pair of conditions", cohorts.paired_conditions, _CONDITIONS | _BRIEF | {"clusters": "1-3"}
    ),
    Scenario(
        "One population, that pair as dependent",
        cohorts.paired_conditions,
        _CONDITIONS | _BRIEF | {"dependent": "c01,c02", "clusters": "1-2"},
        (),
    ),
    Scenario("One population, a skewed score as continuous", cohorts.skewed_case_mix, COLUMNS | _BRIEF),
    Scenario(
        "Four kinds, each graded", partial(cohorts.four_kinds, within=0.6), _CONDITIONS | _BRIEF | {"clusters": "1-5"}
    ),
    Scenario("The paper's, reflected and without hospital effects", reflected, COLUMNS | _BRIEF),
)


def by_frailmix(table: pl.DataFrame, scenario: Scenario, algorithm: str) -> dict[str, Any]:
    model, kind = FrailtyCWM(**scenario.settings, algorithm=algorithm, adjust=[]).fit(table), table["kind"].to_numpy()
    found = {"clusters": model.n_clusters_, "labels": model.labels_, "estimates": []}
    found["real"] = bool(model.profile_checks_.filter(question="profiles_remain")["answer"].any())
    if scenario.truth and model.n_clusters_ == kind.max() + 1:
        cluster = matching(kind, model.labels_ - 1) + 1
        rows = {(row["cluster"], row["parameter"]): row for row in model.parameters_.rows(named=True)}
        for (own, name), true in scenario.truth.items():
            row = rows[cluster[own], name]
            covered = row["lower"] is not None and row["lower"] <= true <= row["upper"]
            found["estimates"].append(("conditions" if name.endswith("[1]") else name, row["estimate"] - true, covered))
    return found


def by_stepmix(table: pl.DataFrame, scenario: Scenario) -> dict[str, Any]:
    """Fit the covariates alone, since StepMix has no survival model. It has no block for counts either."""
    continuous, binary = (scenario.settings[name].split(",") for name in ("continuous", "categorical"))
    values = table.select(*continuous, pl.col(binary).rank("dense") - 1).to_numpy().astype(float)
    blocks = {
        "continuous": {"model": "gaussian_full", "n_columns": len(continuous)},
        "binary": {"model": "bernoulli", "n_columns": len(binary)},
    }
    options = {"n_init": 2, "abs_tol": 1e-6, "max_iter": 300, "random_state": 0, "progress_bar": 0}
    models = [StepMix(clusters, measurement=blocks, **options).fit(values) for clusters in range(1, 6)]
    best = min(models, key=lambda model: model.bic(values))
    return {"clusters": best.n_components, "labels": best.predict(values), "estimates": [], "real": None}


def one(scenario: Scenario, fitter: str, number: int) -> dict[str, Any]:
    table = scenario.draw(np.random.default_rng([30, number]))
    with warnings.catch_warnings(action="ignore"):
        found = by_stepmix(table, scenario) if fitter == "stepmix" else by_frailmix(table, scenario, fitter)
    kind = table["kind"].to_numpy()
    guesses = {"ari": found.pop("labels"), "best_ari": table.get_column("best_guess", default=None)}
    known = {name: labels for name, labels in guesses.items() if labels is not None and kind.any()}
    return found | {name: adjusted_rand_index(kind, np.asarray(labels)) for name, labels in known.items()}


def selection(scenario: Scenario, fitter: str, draws: list[dict[str, Any]]) -> list[str]:
    def mean(name: str, form: str) -> str:
        return format(np.mean([draw[name] for draw in draws]), form) if draws[0].get(name) is not None else ""

    chosen = ", ".join(f"{n} in {times}" for n, times in sorted(Counter(draw["clusters"] for draw in draws).items()))
    gaps = [draw["best_ari"] - draw["ari"] for draw in draws if "best_ari" in draw]
    largest_gap = f"{max(gaps):.3f}" if gaps else ""
    return [
        scenario.name,
        fitter,
        chosen,
        mean("ari", ".3f"),
        mean("best_ari", ".3f"),
        largest_gap,
        mean("real", ".0%"),
    ]


def coverage(scenario: Scenario, fitter: str, draws: list[dict[str, Any]]) -> list[list[str]]:
    rows = [row for draw in draws for row in draw["estimates"]]
    table = pl.DataFrame(rows, {"name": str, "error": float, "covered": bool}, orient="row")
    summary = table.group_by("name", maintain_order=True).agg(pl.len(), pl.mean("error"), pl.mean("covered"))
    return [
        [scenario.name, fitter, name, n, f"{error:+.3f}", f"{share:.1%}"] for name, n, error, share in summary.rows()
    ]


def speed(patients: int, number: int) -> float:
    table = cohorts.four_kinds(np.random.default_rng([31, number]), patients)
    return least(partial(FrailtyCWM(**_CONDITIONS, algorithm="em").fit, table), 1, time.process_time)


def main(draws: int, word: str) -> None:
    covered = []

    def result(scenario: Scenario, fitter: str) -> list[str]:
        found = Runner(jobs=0).run("", [partial(one, scenario, fitter, number) for number in range(draws)])
        covered.extend(coverage(scenario, fitter, found))
        return selection(scenario, fitter, found)

    every = [(scenario, fitter) for scenario in SCENARIOS for fitter in ("em", *scenario.rivals)]
    rows = [(scenario, fitter) for scenario, fitter in every if word in f"{scenario.name}: {fitter}"]
    header = ["Scenario", "Fitter", "Selects", "ARI", "ARI of the true parameters", "Largest gap", "Profiles remain"]
    show(header, (result(*row) for row in rows))
    show(["Scenario", "Fitter", "Parameter", "Intervals", "Mean error", "Coverage"], covered)
    if word in "speed":
        speed(1000, 0)  # this loads the compiled code
        times = [(speed(8_000, number), speed(80_000, number)) for number in range(min(draws, 3))]
        header = ["CPU s for 8,000 patients", "For 80,000", "Ratio"]
        show(header, ([f"{small:.1f}", f"{large:.1f}", f"{large / small:.1f}"] for small, large in times))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 50, sys.argv[2] if len(sys.argv) > 2 else "")
