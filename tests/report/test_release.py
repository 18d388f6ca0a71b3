"""A whole release: its numbers, what it gives away, and the page in a real browser."""

import json
from itertools import product
from xml.etree import ElementTree

import lifelines
import numpy as np
import polars as pl
import pytest
from attacker import caseload_system, fixed_small
from support import publish, read_rows, table_study, two_kinds

from frailmix.model import FrailtyCWM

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
    return publish(table_study(tmp_path_factory.mktemp("release"), patients()))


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
def test_kaplan_meier_agrees_with_lifelines_and_shows_no_small_step(run, members):
    table = released(run, "kaplan_meier").cast(pl.Float64)
    for cluster in (1, 2):
        own, points = members.filter(cluster=cluster), table.filter(cluster=cluster)
        theirs = lifelines.KaplanMeierFitter().fit(own["time"].to_numpy(), own["status"].to_numpy())
        assert points["survival"].to_numpy() == pytest.approx(
            theirs.predict(points["time"].to_list()).to_numpy(), abs=1e-4
        )
        deaths = [own.filter(pl.col("time") <= end)["status"].sum() for end in [*points["time"], np.inf]]
        assert points.height > 8
        assert not set(np.diff(deaths)) & {1, 2, 3, 4}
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
    assert not caseloads & set("1234")
    assert released(run, "attrition").rows() == [
        ("rows", "1499 to 1502", None),
        ("complete", "1498", "<5"),
        ("large_hospital", "1498", "0"),
    ]
    assert "left out (&lt;5 rows)" in (run / "release" / "report.html").read_text(encoding="utf-8")

    exact, clusters = pl.read_csv(run / "restricted" / "frailties.csv"), released(run, "clusters")
    for cluster in (1, 2):
        shown, truth = released(run, "frailties").filter(cluster=str(cluster)), exact.filter(cluster=cluster)
        totals = clusters.filter(cluster=str(cluster)).select("patients", "events").row(0)
        assert (
            fixed_small(
                *caseload_system(shown.select("patients", "events").rows(), *totals, truth["patients"], truth["events"])
            )
            == []
        )
        # A gamma posterior's mean and variance give the deaths.
        assert (
            shown.filter(~pl.col("events").str.contains(r"^\d+$"))
            .select("mean", "variance", "lower", "expected")
            .count()
            .row(0)
            == (0,) * 4
        )
        pipes = members.filter(cluster=cluster, smoker="pipe").height
        shares = released(run, "parameters").filter(cluster=str(cluster), block="categorical")["estimate"]
        assert shares.null_count() == (2 if pipes else 0)
    tiny = released(run, "hospitals").filter(group="Tiny")
    assert tiny.select("standardised_mortality", "expected").row(0) == (None, None)
    assert not {"min", "max"} & set(released(run, "continuous").columns)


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
        )
    )
    assert [path.name for path in (run / "release").rglob("*.*") if b"Ospedale" in path.read_bytes()] == []
    key = json.loads((run / "restricted" / "pseudonyms.json").read_text())
    exact = {
        key[name]: patients
        for name, patients in pl.read_csv(run / "restricted" / "hospitals.csv").select("group", "patients").rows()
    }
    assert all(
        str(exact[name]) == shown
        for name, shown in released(run, "hospitals").select("group", "patients").rows()
        if shown.isdecimal()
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
            patient, frailty = {"treated": treated, "hospital": hospital}, "hospital" if hospital else "average"
            assert drawn == pytest.approx(
                model.predict_survival(patient, times, cluster=cluster, frailty=frailty)[0], abs=0.001
            )
            compared += 1
        else:
            assert "not published" in page.inner_text("#reading")
    assert compared >= 12
    assert errors == []
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert page.locator("b").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
