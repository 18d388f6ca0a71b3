"""Verdicts with no mixture, and the verdicts of a mixture that must not depend on it."""

import pickle

import lifelines
import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats
from support import TWO_KINDS, fit, two_kinds

from frailmix import FitWarning, ModelError, compare_hospitals, datasets

pytestmark = pytest.mark.filterwarnings("ignore::frailmix.FitWarning")

ROW = pl.int_range(pl.len())
FRAME = two_kinds(n=1500, theta=0.1).with_columns(day=ROW * 7 % 300, entry=pl.col("time") * (ROW % 3) / 4)
ADJUST = "score,smoker,treated"


@pytest.fixture(scope="module")
def comparison():
    return compare_hospitals(FRAME, adjust=ADJUST)


@pytest.fixture(scope="module")
def mixture():
    return fit(FRAME, **TWO_KINDS, clusters=2)


def mid_p(table):
    events, expected = table["events"].to_numpy(), table["expected"].to_numpy()
    tails = np.minimum(stats.poisson.cdf(events, expected), stats.poisson.sf(events - 1, expected))
    return 2 * tails - stats.poisson.pmf(events, expected)


@pytest.mark.parametrize("clusters", [1, 2, 3])
@pytest.mark.parametrize("more", [{}, {"admitted": "day", "entry": "entry", "horizon": 30, "min_group_size": 140}])
def test_the_verdicts_are_the_same_with_any_number_of_clusters_or_none(clusters, more):
    model = fit(FRAME, **TWO_KINDS, clusters=clusters, **more)
    assert (model.hospitals_["flag"] != "none").any()
    assert_frame_equal(model.hospitals_, compare_hospitals(FRAME, adjust=ADJUST, **more).hospitals, rel_tol=1e-8)


def test_the_risk_models_scores_do_not_depend_on_the_clusters(mixture):
    one = fit(FRAME, **TWO_KINDS, clusters=1)
    assert mixture.performance_.filter(model="risk").equals(one.performance_.filter(model="risk"))


@pytest.mark.parametrize("table", ["hospitals_", "profile_verdicts_"])
def test_each_family_has_the_whole_false_discovery_rate(table, mixture):
    table = getattr(mixture, table)
    assert table["q_value"].to_numpy() == pytest.approx(stats.false_discovery_control(mid_p(table)))


@pytest.mark.filterwarnings("ignore:::lifelines")
def test_expected_deaths_are_those_of_lifelines_where_hospitals_are_alike():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"hospital": np.arange(4000) % 8, "frail": rng.integers(2, size=4000)})
    death = rng.weibull(0.7, 4000) * 100 / (1 + frame["frail"])
    frame = frame.assign(time=death.clip(upper=60), status=(death < 60).astype(int))
    cox = lifelines.CoxPHFitter().fit(frame.drop(columns="hospital"), "time", "status")
    hazards = frame["status"] - cox.compute_residuals(frame.drop(columns="hospital"), "martingale")["martingale"]
    found = compare_hospitals(frame, adjust="frail").hospitals["expected"].to_list()
    assert found == pytest.approx(hazards.groupby(frame["hospital"]).sum().to_list(), rel=0.002)


def test_the_stroke_trial_has_the_six_flags_that_version_0_5_gave_with_one_cluster(public_data):
    trial = pl.read_csv(public_data / "survival" / "ist.csv")
    found = compare_hospitals(trial, adjust="age,sbp,aspirin,heparin", categorical="female,drowsy", min_group_size=50)
    assert (found.hospitals.height, (found.hospitals["flag"] != "none").sum()) == (118, 6)


def test_numbers_in_categorical_get_an_effect_for_each_level():
    frame = FRAME.with_columns(ward=ROW % 5)
    as_text = compare_hospitals(frame.with_columns(pl.col("ward").cast(pl.String)), adjust="score,ward")
    assert_frame_equal(compare_hospitals(frame, adjust="score", categorical="ward").hospitals, as_text.hospitals)
    assert not compare_hospitals(frame, adjust="score,ward").hospitals.equals(as_text.hospitals)


def test_the_order_of_the_rows_changes_nothing(comparison):
    again = compare_hospitals(FRAME.reverse(), adjust=ADJUST, jobs=2)
    assert again.hospitals.equals(comparison.hospitals)
    assert again.performance.equals(comparison.performance)


def test_the_warnings_are_those_that_were_raised():
    frame = FRAME.with_columns(pl.when(ROW > 2).then("score"))
    with pytest.warns(FitWarning) as raised:
        found = compare_hospitals(frame, adjust=ADJUST)
    assert [str(one.message) for one in raised] == found.warnings
    assert found.warnings == [
        "Rows with a missing value in 'score' were kept, and given that column's average effect (3 rows)"
    ]
    assert raised[0].filename == __file__


def test_verdicts_without_case_mix_come_with_a_warning():
    assert any("allow for no column of case mix" in text for text in compare_hospitals(FRAME).warnings)


def test_tables_come_as_pandas_if_asked(comparison):
    found = compare_hospitals(FRAME, adjust=ADJUST, output="pandas")
    assert found.hospitals["ratio"].to_list() == comparison.hospitals["ratio"].to_list()
    assert found.performance.iloc[0]["model"] == "risk"


def test_it_prints_the_flagged_hospitals_and_no_other(comparison):
    for name, flag in comparison.hospitals.select("group", "flag").rows():
        assert (name in repr(comparison)) == (name in comparison._repr_html_()) == (flag != "none")


def test_its_pickle_opens_and_does_not_grow_with_the_patients(comparison):
    assert pickle.loads(pickle.dumps(comparison)).hospitals.equals(comparison.hospitals)
    larger = compare_hospitals(pl.concat([FRAME] * 4), adjust=ADJUST)
    assert len(pickle.dumps(larger)) < len(pickle.dumps(comparison)) + FRAME.height


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adjust": "scor"}, "Did you mean 'score'"),
        ({"adjust": "score,score"}, "'score' is listed twice"),
        ({"categorical": "hospital"}, "cannot also be a covariate"),
        ({"group": None}, "Name the column of hospitals"),
        ({"group": "country"}, "no hospitals to compare"),
        ({"false_discovery_rate": 5}, "false_discovery_rate"),
        ({"output": "numpy"}, "'polars' or 'pandas'"),
    ],
)
def test_a_wrong_argument_is_named(options, message):
    with pytest.raises(ModelError, match=message):
        compare_hospitals(FRAME.with_columns(country=1), **options)


def test_the_example_of_equal_care_has_no_flag():
    found = compare_hospitals(datasets.load_one_population(), adjust="age,mcs,sex", admitted="index_date")
    assert (set(found.hospitals["flag"]), found.warnings) == ({"none"}, [])


@pytest.mark.parametrize("names", [{"group": "status"}, {"time": "status"}, {"group": "time"}])
def test_one_column_cannot_be_two_of_time_event_and_group(names):
    with pytest.raises(ModelError, match="three different columns"):
        compare_hospitals(FRAME, adjust=ADJUST, **names)
