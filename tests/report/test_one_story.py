"""The report's verdicts: the same in every place, with nothing that gives a small count away."""

import json
import re

import numpy as np
import polars as pl
import pytest
from support import cli, publish, read_rows, table_study, two_kinds

from frailmix import FrailtyCWM
from frailmix.report.disclosure import DisclosureControl
from frailmix.report.named_hospitals import NamedHospitals
from frailmix.report.tables.rounded_counts import ratios

pytestmark = pytest.mark.slow

ROW = pl.int_range(pl.len())


def patients():
    """H01 is worse, H02 better, and H03 worse for one kind and better for the other. Nobody in ward c dies."""
    rng, frame = np.random.default_rng(0), two_kinds(n=3000, hospitals=12)
    hospital, kind = frame["hospital"].to_numpy(), frame["kind"].to_numpy()
    ratio = np.select([hospital == "H01", hospital == "H02", hospital == "H03"], [2.2, 0.4, 0.7 + 1.3 * kind], 1)
    age = rng.normal(75, 8, 3000).round()
    time = np.ceil(rng.exponential(np.array([45, 170])[kind] / ratio / np.exp(0.05 * (age - 75))))
    return frame.with_columns(time=np.minimum(time, 90), status=(time < 90).astype(int), age=age).with_columns(
        hospital=pl.when(ROW < 3).then(pl.lit("Tiny")).when(ROW < 18).then(pl.lit("Small")).otherwise("hospital"),
        ward=pl.when((pl.col("status") == 0) & (ROW % 20 == 0))
        .then(pl.lit("c"))
        .otherwise(pl.format("{}", ROW % 2).replace({"0": "a", "1": "b"})),
        day=pl.date(2020, 1, 1) + pl.duration(days=ROW % 365),
    )


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    study = table_study(tmp_path_factory.mktemp("story"), patients(), "clusters = 2\nsensitivity = false")
    text = study.read_text().replace('"treated"', '"age,ward"').replace("[model]", 'admitted = "day"\n[model]')
    study.write_text(text)
    return publish(study, figures=True)


@pytest.fixture(scope="module")
def model(run):
    return FrailtyCWM.load(run / "restricted" / "model.json")


@pytest.fixture(scope="module")
def page(browser, run):
    page = browser.new_page(viewport={"width": 1280, "height": 720})
    page.goto((run / "release" / "report.html").as_uri())
    return page


def released(run, name):
    return pl.read_csv(run / "release" / f"{name}.csv")


def test_summary_funnel_table_and_json_name_the_same_hospitals(run, page, tmp_path):
    options = "--continuous=score --categorical=smoker --regressors=age,ward --admitted=day --baseline=weibull"
    options += " --clusters=2 --starts=2 --jobs=1 --json"
    result = cli("fit", run.parents[2] / "table.csv", "--out", tmp_path, *options.split()).json
    named = result["named"]
    assert (named["higher"], named["lower"], result["flagged_higher"]) == (["H01"], ["H02"], 1)
    assert {row["group"] for row in named["in_one_profile"]} == {"H03"}
    tables = {name: released(run, f"tables/{name}") for name in ("hospitals", "frailties")}
    assert NamedHospitals.of(tables)._asdict() == named

    assert list(dict.fromkeys(re.findall(r"H\d\d", page.inner_text("#flags")))) == ["H01", "H02", "H03"]
    assert re.findall(r"(H\d\d).*[▲▼] (\w+)", page.inner_text("#every-hospital")) == [
        ("H01", "higher"),
        ("H02", "lower"),
    ]
    svg = (run / "release" / "figures" / "funnel.svg").read_text(encoding="utf-8")
    assert set(re.findall(r"<!-- (H\d\d) -->", svg)) == {"H01", "H02", "H03"}

    limits, exact = released(run, "tables/funnel_limits"), pl.read_csv(run / "restricted" / "hospitals.csv")
    exact = exact.filter(pl.col("patients") >= 5)
    for tier, found in (("flag", exact["flag"] != "none"), ("unusual", exact["unusual"])):
        lower, upper = (
            np.interp(exact["expected"], limits["expected"], limits[f"{tier}_{end}"]) for end in ("lower", "upper")
        )
        assert ((exact["ratio"] < lower) | (exact["ratio"] > upper)).equals(found)


def test_a_named_director_sees_why_on_the_first_screen(run, page):
    row = released(run, "tables/hospitals").filter(group="H01").row(0, named=True)
    flags = page.locator("#flags")
    assert re.search(rf"H01\s+{row['events']}\s+{row['expected']:.0f}", flags.inner_text())
    assert "adjusting for score, smoker, age, ward, date of admission and profile" in flags.inner_text()
    assert flags.bounding_box()["y"] + flags.bounding_box()["height"] < 720
    assert "not adjusted for case mix" in page.inner_text("#frailties")


def test_a_hospitals_estimates_follow_from_its_published_counts_alone(run, model):
    shown = released(run, "tables/hospitals").drop_nulls("ratio")
    counts = shown.select("expected", deaths=pl.col("events").cast(int))
    again = ratios(counts, model._results.comparison, DisclosureControl(5))
    assert again.equals(shown.select(again.columns))
    assert shown["ratio"].to_list() == pytest.approx((counts["deaths"] / counts["expected"]).to_list(), abs=0.0051)


def test_the_new_tables_hold_no_count_of_another_partition(run):
    assert list(read_rows(run / "release" / "tables" / "profile_verdicts.csv")[0]) == [
        "cluster",
        "group",
        "flag",
        "ratio",
    ]
    shown, exact = released(run, "tables/calibration"), pl.read_csv(run / "restricted" / "calibration.csv")
    assert ((shown["observed_high"] - shown["observed_low"]) * exact["patients"]).min() > 5 - 1e-9
    assert ((shown["observed_low"] <= exact["observed"]) & (exact["observed"] <= shown["observed_high"])).all()
    tiny = released(run, "tables/hospitals").filter(group="Tiny")
    assert set(tiny.select(pl.selectors.numeric()).row(0)) == {None}
    hospitals = released(run, "tables/hospitals")
    assert hospitals["q_value"].count() == 0
    both = hospitals.drop_nulls("expected").join(pl.read_csv(run / "restricted" / "hospitals.csv"), on="group")
    assert both.select(pl.col("ratio_right").is_between("ratio_lower", "ratio_upper").all()).item()
    large = both.filter(pl.col("events_right") >= 30)
    assert (large["ratio"] / large["ratio_right"]).is_between(0.8, 1.25).all()


def test_the_lead_curve_ends_where_the_patients_do_and_the_reference_patient_is_typical(run, model, page):
    lead, reference = (released(run, f"figures/{name}").filter(time=90) for name in ("survival", "reference_survival"))
    assert lead["survival"].to_list() == pytest.approx((1 - model.clusters_["mortality"]).to_list(), abs=0.02)
    patient = json.loads(page.inner_text("#model"))["clusters"][0]["reference"]
    assert patient[0] == pytest.approx(75, abs=1)
    assert f"age {patient[0]:g}, ward {patient[1]}" in page.inner_text("#figure-reference_survival")
    by_library = model.predict_survival({"age": patient[0], "ward": patient[1]}, 90, cluster=1)
    assert reference["survival"][0] == pytest.approx(by_library.item(), abs=1e-4)


def test_the_explorer_gives_no_curve_for_a_coefficient_that_is_not_estimable(page, model):
    page.fill("#regressor-0", "88")
    page.select_option("#regressor-1", label="b")
    drawn = json.loads(page.get_attribute("#curve", "data-survival"))
    assert drawn[-1] == pytest.approx(model.predict_survival({"age": 88, "ward": "b"}, 90, cluster=1).item(), abs=1e-3)
    page.select_option("#regressor-1", label="c")
    assert "not estimable for: Ward" in page.inner_text("#reading")
    assert page.get_attribute("#curve", "data-survival") == "[]"


def test_the_convergence_figure_follows_the_search_from_a_start_to_the_optimum(run, model):
    path = released(run, "tables/search_path")
    assert path["kind"][0] in ("all patients", "k-prototypes")
    assert path["loglik"][0] < path["loglik"][-1] - 1
    assert path["loglik"][-1] == pytest.approx(model.loglik_, abs=0.005)
