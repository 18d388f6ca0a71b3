"""Example tables. Both are synthetic: no patient or hospital in them is real."""

from importlib import resources
from typing import Any

import polars as pl

# `common` stands beside this file only once it is installed.
from .common.frame_kinds import Output, as_output  # pyright: ignore[reportMissingImports]

__all__ = ["load_heart_failure", "load_one_population"]


def _load(name: str, output: Output, without: tuple[str, ...] = ()) -> Any:
    content = resources.files("frailmix").joinpath("examples", f"{name}.csv").read_bytes()
    return as_output(pl.read_csv(content, try_parse_dates=True).drop(without), output)


def load_heart_failure(output: Output = "polars") -> Any:
    """Load 3,086 patients in 32 hospitals, drawn from the three-cluster model that Caldera et al. fitted in Lombardy.

    `days` is the follow-up and `status` is 1 for a death. `mcs` is a comorbidity score. `copd`, `brh`, `pna` and `rf`
    are 1 for COPD, bronchitis, pneumonia and respiratory failure. `true_cluster` is the cluster that was drawn.

    Parameters
    ----------
    output : "polars" or "pandas"
        The kind of frame to return.

    Returns
    -------
    DataFrame
        One row for each patient.

    Examples
    --------
    >>> load_heart_failure().shape
    (3086, 11)
    """
    return _load("lombardy_like", output, ("years", "start", "reference_cluster"))


def load_one_population(output: Output = "polars") -> Any:
    """Load 3,086 patients with no clusters, in 32 hospitals that differ in case mix and epidemic waves but not care.

    `time` is the follow-up in days, and `index_date` the day of admission. Age, `mcs`, sex and the date affect death.
    The other columns are those of `load_heart_failure`.

    Parameters
    ----------
    output : "polars" or "pandas"
        The kind of frame to return.

    Returns
    -------
    DataFrame
        One row for each patient.

    Examples
    --------
    >>> load_one_population("pandas")["hospital"].nunique()
    32
    """
    return _load("one_population", output)
