"""The verdicts on each hospital's years."""

import numpy as np
import polars as pl
from scipy import stats

from frailmix.model.hospitals.years import yearly_level, yearly_verdicts


def patients(seed, worse=1.0, hospitals=12):
    """Deaths are twice as common in the last year, which the expected ones do not know."""
    rng = np.random.default_rng(seed)
    group, year = rng.integers(hospitals, size=9000), rng.integers(2021, 2024, size=9000)
    expected = rng.uniform(0.02, 0.1, 9000)
    risk = expected * np.where(year == 2023, 2, 1) * np.where((group == 0) & (year == 2022), worse, 1)
    columns = {"group": [f"H{one:02}" for one in group], "year": year.astype(str), "expected": expected}
    return pl.DataFrame(columns | {"died": rng.random(9000) < risk})


def judged(patients):
    return yearly_verdicts(patients.with_columns(pl.col("expected") * yearly_level(patients)), 0.05, 1)


def test_only_the_bad_year_of_the_worse_hospital_is_flagged():
    table = judged(patients(0, worse=3))
    assert table.filter(pl.col("flag") != "none")["group", "period", "flag"].rows() == [("H00", "2022", "higher")]


def test_all_the_years_together_name_an_ordinary_hospital_no_more_often_than_one_set_of_tests():
    named = sum((judged(patients(seed))["flag"] != "none").any() for seed in range(200))
    assert named <= stats.binom.ppf(0.975, 200, 0.05)


def test_the_q_values_are_scipys_over_all_the_years():
    table = judged(patients(1, worse=2))
    events, expected = table["events"].to_numpy(), table["expected"].to_numpy()
    below = stats.poisson.cdf(events - 1, expected) + stats.poisson.pmf(events, expected) / 2
    np.testing.assert_allclose(table["q_value"], stats.false_discovery_control(2 * np.minimum(below, 1 - below)))


def test_a_hospital_without_patients_in_a_year_has_a_row_and_no_test():
    closed = patients(0).filter((pl.col("group") != "H03") | (pl.col("year") != "2023"))
    row = judged(closed).filter(group="H03", period="2023")
    assert row["patients", "q_value", "flag"].rows() == [(0, None, "none")]


def test_without_a_complete_period_there_is_no_year():
    assert judged(patients(0).with_columns(year=pl.lit(None, pl.String))).is_empty()
