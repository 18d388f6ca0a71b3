"""Time and memory on tables as wide as a real risk model's: 10 continuous and 30 binary regressors.

python benchmarks/wide_tables.py [PART ...] [quick]     where a part is fits, command or run

`fits` needs Rscript with the package survival (Debian's r-cran-survival). `quick` takes a tenth of the patients.
"""

import numpy as np
import polars as pl

MEASUREMENTS, CONDITIONS = [f"x{n}" for n in range(10)], [f"b{n}" for n in range(30)]
TERMS = MEASUREMENTS + CONDITIONS


def wide_table(patients: int, hospitals: int) -> pl.DataFrame:
    """Weibull times in whole days, cut at 90, with a gamma frailty of variance 0.2. About a quarter die."""
    rng = np.random.default_rng(18)
    measured = rng.normal(size=(patients, 10)).round(3)
    present = rng.random((patients, 30)) < np.linspace(0.02, 0.4, 30)
    hospital = rng.integers(hospitals, size=patients)
    linear = measured @ rng.normal(0, 0.15, 10) + (present - present.mean(axis=0)) @ rng.normal(0, 0.25, 30)
    hazard = rng.gamma(5, 0.2, hospitals)[hospital] * np.exp(linear)
    days = np.ceil(90 * (rng.exponential(size=patients) / (0.25 * hazard)) ** (1 / 0.8))
    columns = {"time": days.clip(max=90).astype(int), "status": (days <= 90).astype(int), "hospital": hospital}
    return pl.DataFrame(columns | dict(zip(TERMS, [*measured.T, *present.T.astype(int)], strict=True)))
