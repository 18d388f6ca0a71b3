"""A whole release: its numbers, what it gives away, and the page in a real browser."""

import json
import re
from itertools import product
from xml.etree import ElementTree

import lifelines
import numpy as np
import polars as pl
import pytest
from support import publish, read_rows, table_study, two_kinds

from frailmix.model import FrailtyCWM
from frailmix.report.wording import p_value

pytestmark = pytest.mark.slow

ODD_NAMES = ["<b>x</b>", "=1+1", "Sant'Anna", "$\\x$", "</script>"]


def patients():
    frame, row = two_kinds(n=1500, hospitals=16), pl.int_range(pl.len())
    hospital = pl.col("hospital").replace({f"H{j:02}": name for j, name in enumerate(ODD_NAMES)})
    return frame.with_columns(
        patient_id=pl.format("secret-{}", row),
        hospital=pl.when(row < 3).then(pl.lit("Tiny")).when(row < 14).then(pl.lit("Small")).otherwise(hospital),
        smoker=pl.when(row.is_between(20, 22)).then(pl.lit("pipe")).otherwise("smoker"),
        score=pl.when(row.is_between(30, 31)).then(None).otherwise("score"),
    )


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return publish(table_study(tmp_path_factory.mktemp("release"), patients()), figures=True)


@pytest.fixture(scope="module")
def model(run):
    return FrailtyCWM.load(run / "restricted" / "model.json")


@pytest.fixture(scope="module")
def members(run):
    assignments = pl.read_csv(run / "restricted" / "assignments.csv")
    return patients()[assignments["row"] - 1].with_columns(assignments["cluster"])


def released(run, name):
    return pl.read_csv(run / "release" / "tables" / f"{name}.csv", infer_schema=False)


@pytest.mark.filterwarnings("ignore:::lifelines")
def test_kaplan_meier_agrees_with_lifelines_up_to_the_rounding(run, members):
    table = released(run, "kaplan_meier").cast(pl.Float64)
    for cluster in (1, 2):
        own, points = members.filter(cluster=cluster), table.filter(cluster=cluster)
        theirs = lifelines.KaplanMeierFitter().fit(own["time"].to_numpy(), own["status"].to_numpy())
        assert points["survival"].to_numpy() == pytest.approx(
            theirs.predict(points["time"].to_list()).to_numpy(), abs=8 / own.height
        )
        assert points.height > 8
        assert set(points["at_risk"] % 5) == {0}
        curve = released(run, "curves").cast(pl.Float64).filter(cluster=cluster)
        assert np.interp(points["time"], curve["time"], curve["average"]) == pytest.approx(
            points["survival"].to_numpy(), abs=0.04
        )


def test_bands_agree_with_a_simulation_from_the_covariance(run, members):
    mixture = json.loads((run / "restricted" / "model.json").read_text(encoding="utf-8"))["mixture"]
    (scale, shape, beta, _), covariance = mixture["survival"][0], np.array(mixture["covariance"][0])[:3, :3]
    to_log, rng = np.diag([1 / scale, 1, 1]), np.random.default_rng(0)
    draws = rng.multivariate_normal([np.log(scale), shape, beta], to_log @ covariance @ to_log, 100_000)
    curve = released(run, "curves").cast(pl.Float64).filter(cluster=1)
    typical = members.filter(cluster=1)["treated"].mode().item()
    survival = np.exp(-np.exp(draws[:, :1] + typical * draws[:, 2:]) * curve["time"].to_numpy()[1:] ** draws[:, 1:2])
    assert (
        pytest.approx(np.quantile(survival, [0.025, 0.975], axis=0), abs=0.003)
        == curve.select("lower", "upper").to_numpy()[1:].T
    )


def test_no_id_and_no_small_count_is_anywhere_in_the_release(run, members):
    files = list((run / "release").rglob("*.*"))
    assert [path.name for path in files if b"secret-" in path.read_bytes()] == []
    counted = ("patients", "events", "removed", "at_risk", "at_least", "failed")
    caseloads = {
        row[name]
        for path in files
        if path.suffix == ".csv"
        for row in read_rows(path)
        for name in counted
        if name in row
    }
    assert "<5" in caseloads
    assert {int(label) % 5 for label in caseloads if label.isdecimal()} == {0}
    assert re.search(r"left out \((&lt;|about )5 rows\)", (run / "release" / "report.html").read_text(encoding="utf-8"))

    grid = released(run, "grid").select("aic", "bic", "parameters").cast(float)
    assert np.exp((grid["aic"] - grid["bic"]) / grid["parameters"] + 2)[0] == pytest.approx(
        int(released(run, "clusters")["patients"][-1]), abs=1.2
    )
    # A share of a cluster would give its count.
    sizes, shares = released(run, "clusters")["patients"].cast(int), released(run, "parameters").drop_nulls("estimate")
    for cluster, estimate in shares.filter(block="categorical").select("cluster", "estimate").rows():
        count = float(estimate) * sizes[int(cluster) - 1]
        assert count == pytest.approx(5 * round(count / 5), abs=0.8)
    assert shares.filter(pl.col("block").is_in(["weight", "categorical"]))["se"].count() == 0
    tiny = released(run, "hospitals").filter(group="Tiny")
    assert tiny.select("standardised_mortality", "expected").row(0) == (None, None)
    assert not {"min", "max"} & set(released(run, "continuous").columns)


def test_frailties_from_rounded_counts_stay_close_to_the_exact_ones(run):
    shown = pl.read_csv(run / "release" / "tables" / "frailties.csv")
    both = shown.join(pl.read_csv(run / "restricted" / "frailties.csv"), on=["cluster", "group"], suffix="_exact")
    assert both.filter("withheld")["patients_exact"].max() < 10
    assert set(both.filter("withheld").select(pl.col("mean", "variance", "lower", "expected").count()).row(0)) == {0}
    both = both.filter(~pl.col("withheld"))
    assert both.select(pl.col("median_exact").is_between("lower", "upper").all()).item()
    assert (both["median"] / both["median_exact"]).log().abs().mean() < 0.1


def test_each_figure_is_an_svg_a_png_and_a_csv(run):
    figures = run / "release" / "figures"
    names = {path.stem for path in figures.iterdir()}
    assert names >= {
        "attrition",
        "survival",
        "hazards",
        "kaplan_meier",
        "overview",
        "funnel",
        "frailties_1",
        "frailties_2",
    }
    for name in names:
        assert ElementTree.parse(figures / f"{name}.svg").getroot().tag.endswith("svg")
        assert (figures / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert read_rows(figures / f"{name}.csv")
    assert {row["group"] for row in read_rows(figures / "overview.csv")} >= {"<b>x</b>", "'=1+1", "Sant'Anna", "$\\x$"}
    assert "<!-- $\\x$ -->" in (figures / "overview.svg").read_text(encoding="utf-8")


def test_a_warning_says_profile_but_leaves_a_users_name_alone(tmp_path):
    frame = two_kinds().with_columns(**{"my cluster": 1})
    (study := table_study(tmp_path, frame)).write_text(study.read_text().replace('"treated"', '"my cluster"'))
    page = (publish(study) / "release" / "report.html").read_text(encoding="utf-8")
    assert "In profile 2, &#39;my cluster&#39; is not estimable" in page


def test_pseudonyms_replace_every_name(tmp_path):
    frame = two_kinds().with_columns("Ospedale " + pl.col("hospital"))
    run = publish(
        table_study(
            tmp_path, frame.drop("hospital").rename({"literal": "hospital"}), more="[report]\npseudonyms = true"
        ),
        figures=True,
    )
    assert [path.name for path in (run / "release").rglob("*.*") if b"Ospedale" in path.read_bytes()] == []
    key = json.loads((run / "restricted" / "pseudonyms.json").read_text())
    exact = {
        key[name]: patients
        for name, patients in pl.read_csv(run / "restricted" / "hospitals.csv").select("group", "patients").rows()
    }
    assert all(
        abs(exact[name] - int(shown)) <= 4 for name, shown in released(run, "hospitals")["group", "patients"].rows()
    )
    assert released(run, "hospitals")["group"].to_list() == sorted(exact)


def test_the_explorer_matches_the_library_offline_and_without_errors(browser, run, model):
    page, errors, requests = browser.new_page(viewport={"width": 390, "height": 800}), [], []
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address := (run / "release" / "report.html").as_uri())
    times, compared = released(run, "curves").filter(cluster="1")["time"].cast(pl.Float64).to_list(), 0
    for cluster, treated, hospital in product((1, 2), (0, 1), [None, "Tiny", *ODD_NAMES]):
        page.select_option("#profile", index=cluster - 1)
        page.select_option("#regressor-0", index=treated)
        page.select_option("#hospital", label=hospital or "Frailty 1")
        if drawn := json.loads(page.get_attribute("#curve", "data-survival")):
            published = released(run, "frailties").filter(cluster=str(cluster))
            means = {name.lstrip("'"): mean for name, mean in published["group", "mean"].rows()}
            at_one = model.predict_survival({"treated": treated}, times, cluster=cluster)[0]
            assert drawn == pytest.approx(at_one ** float(means.get(hospital, 1)), abs=0.001)
            compared += 1
        else:
            assert "not published" in page.inner_text("#reading")
    assert compared >= 12
    assert errors == []
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert page.locator("b").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")


def test_a_p_value_is_printed_with_no_digit_that_was_rounded_away():
    assert list(map(p_value, [0.0004, 0.043, 0.43, 1.0, None])) == ["<0.001", "0.043", "0.43", "1.00", ""]
