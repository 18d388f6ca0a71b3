"""Coverage of the mixture's intervals and of standardised mortality, on Lombardy-like draws.

python benchmarks/calibration.py [DRAWS]

Each draw is fitted with three clusters, a lognormal baseline and the search, so the labels are estimated.
"The paper's way" is its inference on the same fit: labels taken as known, plug-in intervals and Wald's test.
"""

import sys
import warnings
from functools import partial

import numpy as np
import polars as pl

from common import COLUMNS, lombardy, show
from frailmix import FitWarning, FrailtyCWM
from frailmix.common.partitions import matching
from frailmix.model.mixture.sampling import draw_frailties
from frailmix.model.numerics.workers import Runner
from frailmix.model.paper.published import DAYS_A_YEAR, LOMBARDY

HOSPITALS = [f"H{number:02}" for number in range(1, 33)]
SCENARIOS = ("paper", "none")


def one(scenario: str, number: int) -> dict[str, pl.DataFrame]:
    """A draw's tables, with clusters renumbered as the truth's and the true values beside the estimates."""
    frailty = np.ones((3, 32))
    if scenario == "paper":
        frailty = draw_frailties(LOMBARDY, 32, np.random.default_rng([1, number]))
    table = lombardy(2, SCENARIOS.index(scenario), number, frailties=frailty)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        model = FrailtyCWM(**COLUMNS, clusters=3, baseline="lognormal", starts=2, horizon=89).fit(table)
    truth = table["true_cluster"].to_numpy() - 1
    renumber = pl.col("cluster").replace_strict([1, 2, 3], matching(model.labels_ - 1, truth) + 1)

    caseloads = pl.DataFrame({"cluster": np.repeat([1, 2, 3], 32), "group": HOSPITALS * 3, "truth": frailty.ravel()})
    names = {"parameter": ["pna", "rf", "theta"] * 3, "cluster": np.repeat([1, 2, 3], 3)}
    parameters = pl.DataFrame(names | {"truth": LOMBARDY.survival[:, 2:].ravel()})
    risk = LOMBARDY.cumulative(np.array([89 / DAYS_A_YEAR])) * LOMBARDY.risk(table.select("pna", "rf").to_numpy())
    mortality = -np.expm1(-risk[truth, np.arange(len(truth))][:, None] * frailty[truth]).mean(axis=0)
    tables = {
        "frailties": model.frailties_.with_columns(renumber).join(caseloads, on=["cluster", "group"]),
        "parameters": model.parameters_.with_columns(renumber).join(parameters, on=["cluster", "parameter"]),
        "hospitals": model.hospitals_.with_columns(truth=mortality),
    }
    return {name: frame.with_columns(draw=number) for name, frame in tables.items()}


def share(frame: pl.DataFrame, condition: pl.Expr) -> str:
    return f"{frame.select(condition.fill_null(False).mean()).item():.1%}"


def by_cluster(frame: pl.DataFrame, condition: pl.Expr) -> str:
    return ", ".join(share(frame.filter(cluster=cluster), condition) for cluster in (1, 2, 3))


def main(draws: int) -> None:
    found = {}
    for scenario in SCENARIOS:
        done = Runner(jobs=0).run("", [partial(one, scenario, number) for number in range(draws)])
        found[scenario] = {name: pl.concat([tables[name] for tables in done]) for name in done[0]}
    paper, none = found.values()
    covered, plug_in = (
        pl.col("truth").is_between("lower", "upper"),
        pl.col("truth").is_between("plugin_lower", "plugin_upper"),
    )
    wald = (pl.col("estimate") - pl.col("truth")).abs() <= 1.96 * pl.col("se_given_labels")
    flat = pl.col("lower") == pl.col("upper"), pl.col("plugin_lower") == pl.col("plugin_upper")
    theta = pl.col("parameter") == "theta"
    caseloads = paper["frailties"]
    print(f"{draws} draws a scenario; three figures are clusters 1, 2 and 3 of the paper.\n")
    show(
        ["Measure", "frailmix", "The paper's way"],
        [
            ["Coverage of 95% frailty intervals", by_cluster(caseloads, covered), by_cluster(caseloads, plug_in)],
            ["Frailty intervals of zero width", *(share(caseloads, test) for test in flat)],
            [
                "Coverage of 95% intervals for β",
                *(by_cluster(paper["parameters"].filter(~theta), t) for t in (covered, wald)),
            ],
            [
                "Coverage of 95% intervals for θ",
                *(by_cluster(paper["parameters"].filter(theta), t) for t in (covered, wald)),
            ],
            ["Coverage of 95% intervals for standardised mortality", share(paper["hospitals"], covered), "not given"],
            [
                "No hospital effect: θ = 0 rejected at 5%",
                *(by_cluster(none["parameters"].filter(theta), pl.col(p) < 0.05) for p in ("p_value", "wald_p_value")),
            ],
        ],
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
