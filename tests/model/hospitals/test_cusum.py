"""The CUSUM against the R package success and a plain loop, and its limits against plainly simulated hospitals."""

import json
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from support import REFERENCE

from frailmix.model.hospitals.cusum import DOUBLED, LEAST_LIMIT, Days, by_day, chart, signal_limit, with_restarts
from frailmix.model.hospitals.monitoring import monitor
from frailmix.model.hospitals.risk_model import PatientRisks
from frailmix.model.hospitals.settings import MonitoringSettings

CHARTS = json.loads((REFERENCE / "profiling.json").read_text())["cusum"]


@pytest.mark.parametrize("hospital", CHARTS)
def test_the_reference_charts_are_met(hospital, real_table):
    """The trial has deaths at half a day, so here the calendar counts half days."""
    own = real_table("ist_italy").filter(hospital=int(hospital))
    time, status, age, drowsy = own.select("time", "status", "age", "drowsy").to_numpy().T
    admitted, followed = 6 * np.arange(own.height), (2 * time).astype(int)
    baseline = 0.00013 * (np.arange(followed.max() + 1) / 2) ** 0.55
    risk = np.exp(0.057 * age + 1.7 * drowsy)
    days = by_day(admitted, followed, status == 1, risk, baseline, (admitted + followed).max() + 1)
    upper, lower = chart(days), chart(days, -DOUBLED)
    found = {
        "patients": own.height,
        "deaths": days.deaths.sum(),
        "expected": days.expected.sum(),
        "upper_max": upper.after.max(),
        "upper_max_time": upper.after.argmax() / 2,
        "upper_final": upper.after[-1],
        "lower_min": -lower.before.max(),
        "lower_min_time": lower.before.argmax() / 2,
        "lower_final": -lower.after[-1],
    }
    assert found == pytest.approx(CHARTS[hospital], abs=1e-6)


def test_the_chart_starts_again_after_each_signal_as_a_plain_loop_does():
    rng = np.random.default_rng(0)
    expected = rng.uniform(0, 0.4, 2000)
    days, height, heights = Days(rng.poisson(1.7 * expected), expected), 0, []
    for deaths, hazard in zip(*days, strict=True):
        height = max(0, (0 if height >= 4 else height) - hazard) + np.log(2) * deaths
        heights.append(height)
    values, signals = with_restarts(days, 4)
    assert values == pytest.approx(heights)
    assert signals == np.flatnonzero(np.array(heights) >= 4).tolist() != []


@pytest.mark.parametrize(("daily", "wanted"), [(0.03, 0.02), (0.3, 0.05), (2, 0.2)])
def test_a_limit_gives_its_rate_of_false_signals(daily, wanted):
    """Over ten years, in hospitals whose volume has seasons."""
    rng, expected = np.random.default_rng(1), daily * (1 + 0.5 * np.sin(np.arange(3650) / 58))
    limit, height, signals = signal_limit(expected, 10 * wanted), np.zeros(2000), 0
    for hazard in expected:
        height = np.maximum(height - hazard, 0) + np.log(2) * rng.poisson(hazard, len(height))
        signals += (height >= limit).sum()
        height[height >= limit] = 0
    assert 0.7 < signals / len(height) / 10 / wanted < 1.15


def test_no_signal_rests_on_under_five_deaths():
    assert signal_limit(np.full(365, 0.001), 1) == LEAST_LIMIT > 4 * np.log(2)


@pytest.mark.parametrize("days_a_unit", [1, 7, 365.25])
def test_a_period_is_complete_once_its_last_patient_is_followed_to_the_horizon(days_a_unit):
    admitted = [date(2024, 1, 1) + timedelta(day) for day in range(456)]  # to the end of March 2025
    patients = pl.DataFrame(
        {"admitted": admitted, "started": admitted, "time": 28 / days_a_unit, "event": 0, "competing": 0}
    )
    risks = PatientRisks(
        pl.DataFrame({"group": ["A", "B"] * 228, "relative_risk": 1.0}),
        pl.DataFrame({"time": [28 / days_a_unit], "cumulative": [0.1]}),
    )

    def followed(through):
        return monitor(patients, risks, days_a_unit, 28 / days_a_unit, through, MonitoringSettings())

    def periods(through):
        return followed(through).patients.filter("complete").select(pl.max("period", "own_period")).row(0)

    assert periods(date(2025, 1, 28)) == ("2024 Q4", "2024")
    assert periods(date(2025, 1, 27)) == ("2024 Q3", "2024 to Q3")
    whole = followed(date(2025, 1, 27))
    assert whole.hospitals["expected_per_year"].to_list() == pytest.approx([22.8 / 1.25] * 2)
    assert whole.charts["A"].drop_nulls("halved")["date"].max() == date(2025, 1, 27)


@pytest.mark.parametrize("slip", [{"admitted": date(1900, 1, 1)}, {"admitted": date(2203, 1, 1)}, {"time": 99999.0}])
def test_one_wild_date_changes_no_limit(slip):
    admitted = [date(2024, 1, 1) + timedelta(day) for day in range(730)]
    patients = pl.DataFrame({"admitted": admitted, "time": 28.0, "event": 0})
    baseline = pl.DataFrame({"time": [28.0], "cumulative": [0.3]})

    def followed(patients):
        risks = PatientRisks(
            patients.select(group=pl.int_range(pl.len()).mod(2).cast(str), relative_risk=1.0), baseline
        )
        patients = patients.with_columns(started="admitted", competing=0)
        return monitor(patients, risks, 1, 28, date(2026, 1, 1), MonitoringSettings())

    wild = followed(pl.concat([patients, patients[0].with_columns(**slip)]))
    assert (wild.stray_patients, wild.hospitals.equals(followed(patients).hospitals)) == (1, True)
