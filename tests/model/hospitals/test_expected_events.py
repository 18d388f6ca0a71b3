"""Which deaths count, how many the typical hospital would have had, and what a test could have found."""

import numpy as np
import polars as pl
import pytest
from record_scenarios import ADJUST, Region
from support import CASES, cli, fit, read_rows

from frailmix import FrailtyCWM, ModelError, compare_hospitals

pytestmark = pytest.mark.filterwarnings("ignore::frailmix.FitWarning")

STAYS = CASES / "faults" / "discharge-censoring" / "t.csv"
LATE_DEATHS = CASES / "faults" / "horizon-does-not-cut" / "t.csv"
ONE = {"clusters": 1, "baseline": "weibull", "regressors": "age"}


def lethal_region():
    """About 45% die, and the largest of twelve hospitals has twice the hazard."""
    region = Region(np.random.default_rng(1), hospitals=12, patients=24_000, log_odds=-0.3)
    region.ratios[11] = 2
    return region


def test_the_typical_events_do_not_depend_on_how_the_hospital_did():
    region = lethal_region()
    found = compare_hospitals(region.table(), adjust=ADJUST).hospitals.row(11, named=True)
    truth = region.typical_risk[region.hospital == 11].sum()
    assert found["typical_events"] == pytest.approx(truth, rel=0.03)
    assert found["expected"] < 0.85 * truth


def test_the_typical_events_allow_for_a_hospitals_own_censoring():
    region = lethal_region()
    days = region.days_to_death()
    end = region.rng.integers(1, np.where(region.hospital == 11, 11, 31))
    table = region.table().with_columns(time=np.minimum(days, end), status=days <= end)
    odds = np.exp(region.log_odds) * (end / 30) ** 0.7
    found = compare_hospitals(table, adjust=ADJUST).hospitals["typical_events"]
    assert found[11] == pytest.approx((odds / (1 + odds))[region.hospital == 11].sum(), rel=0.04)


def test_the_typical_events_never_exceed_the_patients():
    time = np.random.default_rng(0).exponential(np.where(np.arange(900) < 17, 20, 1))
    table = pl.DataFrame(
        {"time": time, "status": 1, "hospital": np.where(np.arange(900) < 17, 0, 1 + np.arange(900) % 8)}
    )
    found = compare_hospitals(table).hospitals.row(0, named=True)
    assert found["typical_events"] <= found["patients"] == 17 < found["expected"]


def test_a_hospital_at_its_detectable_ratio_is_flagged_about_four_times_in_five():
    rng, hospital = np.random.default_rng(2), np.arange(3000) % 10

    def first_hospital(ratio):
        time = rng.exponential(150 / np.where(hospital == 0, ratio, 1))
        table = pl.DataFrame({"time": np.ceil(time).clip(max=30), "status": time < 30, "hospital": hospital})
        return compare_hospitals(table).hospitals.row(0, named=True)

    ratio = first_hospital(1)["detectable_ratio"]
    assert 0.65 < np.mean([first_hospital(ratio)["flag"] == "higher" for _ in range(60)]) < 0.92


def fitted_stays(folder, *options):
    named = "--time=los", "--event=died", "--clusters=1", "--baseline=weibull", "--regressors=age", "--jobs=1"
    return cli("fit", STAYS, "--out", folder, *named, *options), read_rows(folder / "hospitals.csv")


def test_censoring_that_looks_like_discharge_is_warned_of(tmp_path):
    assert "look like lengths of stay" in fitted_stays(tmp_path)[0].err


def test_a_hospital_that_discharges_sooner_has_its_own_deaths_expected(tmp_path):
    outcome, hospitals = fitted_stays(tmp_path, "--censoring=discharge", "--json")
    first = hospitals[0]
    assert (first["group"], first["events"], round(float(first["typical_events"]))) == ("A", "111", 111)
    assert {row["flag"] for row in hospitals} == {"none"}
    assert outcome.json["in_hospital"]
    assert outcome.json["named"]["cautioned"][0]["caution"] == ["length_of_stay"]


def test_lengths_of_stay_are_noticed_in_a_column_of_any_name():
    table = pl.read_csv(STAYS).rename({"los": "time", "died": "status"})
    assert any("look like lengths of stay" in text for text in compare_hospitals(table).warnings)
    assert not any("lengths of stay" in text for text in compare_hospitals(table, censoring="independent").warnings)


def test_the_mortality_of_medpar_is_its_share_of_deaths(public_data):
    table = pl.read_csv(public_data / "survival" / "medpar.csv")
    options = {"time": "los", "event": "died", "group": "provnum", "adjust": "age80,type2,type3"}
    found = compare_hospitals(table, **options, censoring="discharge").hospitals
    assert found["standardised_mortality"].median() == pytest.approx(table["died"].mean(), abs=0.02)


def test_follow_up_leaves_later_deaths_out():
    found = compare_hospitals(pl.read_csv(LATE_DEATHS), adjust="age", follow_up=30).hospitals
    assert set(found["flag"]) == {"none"}
    assert found["standardised_mortality"].to_list() == pytest.approx([0.1] * found.height, abs=0.01)


def test_a_horizon_alone_says_that_it_does_not_cut_the_verdicts():
    found = compare_hospitals(pl.read_csv(LATE_DEATHS), adjust="age", horizon=30)
    assert any("set follow_up to 30" in text for text in found.warnings)


@pytest.mark.parametrize("censoring", ["independent", "discharge"])
def test_a_saved_model_counts_new_outcomes_as_it_counted_its_own(censoring, tmp_path):
    table = pl.read_csv(STAYS).rename({"los": "time", "died": "status"})
    died = (pl.col("status") == 1) & (pl.col("time") <= 10)
    time = pl.when(died).then("time").otherwise(10) if censoring == "discharge" else pl.col("time").clip(upper_bound=10)
    by_hand = table.with_columns(time=time, status=died)
    fit(table, **ONE, follow_up=10, censoring=censoring).save(tmp_path / "model.json")
    assert FrailtyCWM.load(tmp_path / "model.json").score(table) == pytest.approx(fit(by_hand, **ONE).score(by_hand))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"follow_up": 0}, "follow_up must be a positive number"),
        ({"follow_up": 30, "horizon": 60}, "is after the end of follow_up"),
        ({"follow_up": 0.01}, "has no deaths within follow_up"),
        ({"censoring": "exit"}, "'independent' or 'discharge'"),
    ],
)
def test_a_follow_up_that_cannot_work_is_refused(options, message):
    with pytest.raises(ModelError, match=message):
        compare_hospitals(pl.read_csv(LATE_DEATHS), **options)
