"""A whole release: its verdicts, its numbers, what it gives away, and the page in a real browser.

The tests are in one file so that they share one rendered run, even when the files are spread over processes.
"""

import html
import json
import re
from dataclasses import replace
from itertools import product
from types import SimpleNamespace
from unittest import mock
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
from matplotlib.text import Text
from scipy import stats
from support import publish, read_rows, table_study, two_kinds

from frailmix import FrailtyCWM
from frailmix.audit.diff import compare
from frailmix.audit.manifest import Manifest
from frailmix.cli.running import summary_lines
from frailmix.common.outcome_words import DEATH, READMISSION
from frailmix.flows.stage_caller import StageCaller
from frailmix.flows.stages.fit_model import Fit
from frailmix.flows.study.rosters import compared_run
from frailmix.model.api.results import Results
from frailmix.report.disclosure import DisclosureControl, Rounding
from frailmix.report.figures import hospitals as hospital_figures
from frailmix.report.figures.survival import reference_survival
from frailmix.report.hospital_pages import page_name
from frailmix.report.named_hospitals import NamedHospitals, verdicts_json
from frailmix.report.page import write_release
from frailmix.report.tables.rounded_counts import rounded_counts, shown_ratios
from frailmix.report.wording import turnover

pytestmark = pytest.mark.slow

ROW = pl.int_range(pl.len())
ODD_NAMES = ["<b>x</b>", "=1+1", "Sant'Anna", "$\\x$", "</script>"]


def patients():
    """H01 is worse, H02 better, and H03 worse for one kind and better for the other. Nobody in ward c dies."""
    rng, frame = np.random.default_rng(0), two_kinds(n=3000, hospitals=12)
    hospital, kind, treated = (frame[name].to_numpy() for name in ("hospital", "kind", "treated"))
    ratio = np.select([hospital == "H01", hospital == "H02", hospital == "H03"], [2.2, 0.4, 0.7 + 1.3 * kind], 1)
    age = rng.normal(75, 8, 3000).round()
    time = np.ceil(rng.exponential(np.array([45, 170])[kind] / ratio / np.exp(0.05 * (age - 75) + 0.3 * treated)))
    names = pl.col("hospital").replace({f"H{j:02}": name for j, name in enumerate(ODD_NAMES, 4)})
    return frame.with_columns(time=np.minimum(time, 90), status=(time < 90).astype(int), age=age).with_columns(
        patient_id=pl.format("secret-{}", ROW),
        hospital=pl.when(ROW < 3).then(pl.lit("Tiny")).when(ROW < 18).then(pl.lit("Small")).otherwise(names),
        smoker=pl.when(ROW.is_between(20, 22)).then(pl.lit("pipe")).otherwise("smoker"),
        score=pl.when(ROW.is_between(30, 31)).then(None).otherwise("score"),
        ward=pl.when((pl.col("status") == 0) & (ROW % 20 == 0))
        .then(pl.lit("c"))
        .otherwise(pl.format("{}", ROW % 2).replace({"0": "a", "1": "b"})),
        day=pl.date(2020, 1, 1) + pl.duration(days=ROW % 365),
    )


def study(folder, frame, model="", more=""):
    path = table_study(folder, frame, f"clusters = 2\n{model}", more)
    text = path.read_text().replace('"treated"', '"age,ward,treated"')
    path.write_text(text.replace("[model]", 'admitted = "day"\n[model]'))
    return path


def published_run(path, words=DEATH, accept_change=None):
    """What the last stage returns, when the fit's outcome has these words."""
    results = []

    class Caller(StageCaller):
        def __call__(self, *arguments):
            result = super().__call__(*arguments)
            if isinstance(result, Fit):
                result = replace(result, results=replace(result.results, words=words))
            results.append(result)
            return result

    publish(path, call=Caller(), accept_change=accept_change, figures=True)
    return results[-1]


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    with mock.patch("frailmix.report.figures._DPI", 30):  # no test looks at a PNG's pixels
        return published_run(study(tmp_path_factory.mktemp("release"), patients()))


@pytest.fixture(scope="module")
def run(published):
    return published.folder


@pytest.fixture(scope="module")
def model(run):
    return FrailtyCWM.load(run / "restricted" / "model.json")


@pytest.fixture(scope="module")
def results(run):
    return Results.load(run / "restricted" / "model.json")


@pytest.fixture(scope="module")
def members(run):
    assignments = exact(run, "assignments")
    return patients()[assignments["row"] - 1].with_columns(assignments["cluster"])


@pytest.fixture(scope="module")
def visit(browser, published):
    """The open report, with all that it has logged and requested."""
    page, errors, requests = browser.new_page(viewport={"width": 1280, "height": 720}), [], []
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(published.report.as_uri())
    return SimpleNamespace(page=page, errors=errors, requests=requests)


@pytest.fixture
def page(visit):
    yield visit.page
    assert visit.errors == []


def released(run, name, folder="tables"):
    return pl.read_csv(run / "release" / folder / f"{name}.csv", infer_schema_length=None)


def exact(run, name):
    return pl.read_csv(run / "restricted" / f"{name}.csv")


def hospitals_in(text):
    return list(dict.fromkeys(re.findall(r"H\d\d", text)))


def section(page, name, end="</section>"):
    """The HTML from the element with that id up to `end`."""
    return page.partition(f'id="{name}"')[2].partition(end)[0]


# The two families of verdicts


def test_the_release_and_the_json_name_the_same_hospitals(run, results):
    result = verdicts_json(results.tables, results.comparison.adjusted_for, results.comparison.by_date, results.words)
    named = result["named"]
    assert (named["higher"], named["lower"], result["flagged_higher"]) == (["H01"], ["H02"], 1)
    assert {row["group"] for row in named["in_one_profile"]} == {"H03"}
    tables = {name: released(run, name) for name in ("hospitals", "hospital_records", "profile_verdicts")}
    assert NamedHospitals.of(tables)._asdict() == named


def test_only_whole_verdicts_are_in_the_summary_the_table_and_the_funnel(run, page):
    assert hospitals_in(page.inner_text("#summary")) == ["H01", "H02"]
    for table in ("#every-hospital", "#hospitals"):
        assert re.findall(r"(H\d\d)\s+[▲▼] (\w+)", page.inner_text(table)) == [("H01", "higher"), ("H02", "lower")]
    svg = (run / "release" / "figures" / "funnel.svg").read_text(encoding="utf-8")
    assert set(re.findall(r"<!-- (H\d\d) -->", svg)) == {"H01", "H02"}


def test_flags_within_a_profile_stand_with_the_profiles_as_a_second_set_of_tests(run, page):
    text = page.inner_text("#profiles #within-profiles")
    assert "a second, separate set of tests" in text
    flagged = exact(run, "profile_verdicts").filter(pl.col("flag") != "none").sort("group", "cluster")
    shown = re.findall(r"(H\d\d)\s+[▲▼] (\w+)\s+Profile (\d)", text)
    assert shown == flagged.select("group", "flag", pl.col("cluster").cast(str)).rows()
    assert re.search(r"H03\s+▲ higher.*\s+not flagged", text)


def test_a_hospitals_page_keeps_its_flag_within_a_profile_out_of_its_verdict(run):
    own = (run / "restricted" / "hospitals" / page_name("H03")).read_text(encoding="utf-8")
    assert "as a whole is not flagged" in section(own, "verdict")
    assert "▲" not in section(own, "verdict")
    assert re.search(r"(?s)a second, separate set of tests.*▲ higher", section(own, "within-profiles"))


def terminal_lines(published, words):
    release = published.release
    summary = published.headline | verdicts_json(release.tables, release.adjusted_for, release.by_date, release.words)
    return list(summary_lines(summary | {"signals": release.signals, "flagged_years": release.flagged_years}, words))


def test_the_terminal_gives_flags_within_a_profile_after_the_whole_verdicts(published):
    *whole, within = terminal_lines(published, DEATH)
    assert hospitals_in("\n".join(whole)) == ["H01", "H02"]
    assert (hospitals_in(within), "a second, separate set of tests" in within) == (["H03"], True)


def test_no_verdict_is_read_from_the_frailties(published):
    release = published.release
    wrong = release.tables["frailties"].with_columns(flag=pl.lit("lower"))
    tampered = replace(release, tables=release.tables | {"frailties": wrong})
    assert tampered.named == release.named
    (figure,) = hospital_figures.overview(tampered)
    assert figure.data["flag"].equals(release.tables["frailties"]["flag"])
    triangles = [line for line in figure.figure.axes[0].lines if line.get_marker() in "^v"]
    assert len(triangles) == release.tables["profile_verdicts"].height


def test_the_diff_reads_no_verdict_from_the_frailties(run, tmp_path):
    (tmp_path / "restricted").mkdir()
    for path in (run / "restricted").glob("*.*"):
        (tmp_path / "restricted" / path.name).write_bytes(path.read_bytes())
    stored, manifest = json.loads((run / "restricted" / "model.json").read_bytes()), Manifest.read(run)

    def flags_changed_by_clearing(table):
        flags = stored["tables"][table]["flag"]["values"]
        flags[:] = ["none"] * len(flags)
        (tmp_path / "restricted" / "model.json").write_text(json.dumps(stored))
        changes = compare(compared_run(tmp_path, manifest), compared_run(run, manifest))
        assert changes["verdicts"] == []
        return {row["group"] for row in changes["flags"]}

    assert flags_changed_by_clearing("frailties") == set()
    assert flags_changed_by_clearing("profile_verdicts") == {"H01", "H02", "H03"}


def page_of(release, folder):
    write_release(release, folder, run_all=lambda _: [])
    return (folder / "report.html").read_text(encoding="utf-8")


def test_without_tests_within_profiles_the_report_speaks_of_none(published, tmp_path):
    page = page_of(replace(published.release, compares_within_profiles=False), tmp_path)
    assert re.findall("within-profiles|separate set|separate family", page) == []


def test_without_tests_within_profiles_the_overview_draws_no_flag(published):
    (figure,) = hospital_figures.overview(replace(published.release, compares_within_profiles=False))
    assert [line for line in figure.figure.axes[0].lines if line.get_marker() in "^v"] == []
    assert set(figure.data.filter(pl.col("flag") != "none")["group"]) == {"H01", "H02"}


def test_the_funnels_limits_part_the_flagged_hospitals_from_the_rest(run):
    limits, hospitals = released(run, "funnel_limits"), exact(run, "hospitals").filter(pl.col("patients") >= 5)
    for tier, found in (("flag", hospitals["flag"] != "none"), ("unusual", hospitals["unusual"])):
        lower, upper = (
            np.interp(hospitals["expected"], limits["expected"], limits[f"{tier}_{end}"]) for end in ("lower", "upper")
        )
        assert ((hospitals["ratio"] < lower) | (hospitals["ratio"] > upper)).equals(found)


def test_a_named_director_sees_why_on_the_first_screen(run, page):
    row = released(run, "hospitals").filter(group="H01").row(0, named=True)
    flags = page.locator("#flags")
    assert re.search(
        rf"H01 .* about {row['events']} deaths, where about {row['typical_events']:.0f} were", flags.inner_text()
    )
    assert "adjusting for score, smoker, age, ward, treated and date of admission." in flags.inner_text()
    assert flags.bounding_box()["y"] + flags.bounding_box()["height"] < 720
    assert "not adjusted for case mix" in page.inner_text("#frailties")


# What the release gives away


def test_a_hospitals_estimates_follow_from_its_published_counts_alone(run, results):
    shown = released(run, "hospitals").drop_nulls("ratio")
    unblurred = mock.Mock(Rounding, patients=(control := DisclosureControl(5)).shown(100))
    unblurred.deaths.side_effect, unblurred.expected.side_effect = control.shown, float
    counts = rounded_counts(
        [(unblurred, int(n), expected) for n, expected in shown["events", "expected"].rows()], control
    )
    estimates = results.comparison.estimates(*counts["discounted_deaths", "discounted_expected"].to_numpy().T)
    assert shown_ratios(counts.hstack(estimates)).select(estimates.columns).equals(shown.select(estimates.columns))
    assert shown["ratio"].to_list() == pytest.approx((counts["deaths"] / counts["expected"]).to_list(), abs=0.0051)


def test_verdicts_within_a_profile_have_no_counts(run):
    assert released(run, "profile_verdicts").columns == ["cluster", "group", "flag", "ratio"]


def test_a_band_of_the_calibration_holds_the_exact_share_among_five_counts(run):
    shown, true = released(run, "calibration"), exact(run, "calibration")
    assert ((shown["observed_high"] - shown["observed_low"]) * true["patients"]).min() > 5 - 1e-9
    assert ((shown["observed_low"] <= true["observed"]) & (true["observed"] <= shown["observed_high"])).all()


def test_no_number_tells_the_deaths_of_a_tiny_hospital(run):
    hospitals = released(run, "hospitals")
    tiny = hospitals.filter(group="Tiny").drop("patients")
    assert set(tiny.select(pl.selectors.numeric()).row(0)) == {None}
    assert tiny.select("standardised_mortality", "expected").row(0) == (None, None)
    assert hospitals["q_value"].count() == 0


def test_ratios_from_rounded_counts_stay_close_to_the_exact_ones(run):
    both = released(run, "hospitals").drop_nulls("expected").join(exact(run, "hospitals"), on="group")
    assert both.select(pl.col("ratio_right").is_between("ratio_lower", "ratio_upper").all()).item()
    large = both.filter(pl.col("events_right") >= 30)
    assert (large["ratio"] / large["ratio_right"]).is_between(0.8, 1.25).all()


def test_frailties_from_rounded_counts_stay_close_to_the_exact_ones(run):
    both = released(run, "frailties").join(exact(run, "frailties"), on=["cluster", "group"], suffix="_exact")
    assert both.filter("withheld")["patients_exact"].max() < 10
    assert set(both.filter("withheld").select(pl.col("mean", "variance", "lower", "expected").count()).row(0)) == {0}
    both = both.filter(~pl.col("withheld"))
    assert both.select(pl.col("median_exact").is_between("lower", "upper").all()).item()
    assert (both["median"] / both["median_exact"]).log().abs().mean() < 0.1


def test_no_id_is_anywhere_in_the_release(run):
    assert [path.name for path in (run / "release").rglob("*.*") if b"secret-" in path.read_bytes()] == []


def test_no_small_count_is_anywhere_in_the_release(run):
    counted = ("patients", "events", "removed", "at_risk", "at_least", "failed")
    rows = [row for path in (run / "release").rglob("*.csv") for row in read_rows(path)]
    labels = {row[name] for row in rows for name in counted if name in row}
    assert "<5" in labels
    assert {int(label) % 5 for label in labels if label.isdecimal()} == {0}
    assert re.search(
        r"but not for the model \((&lt;|about )5 rows\)", (run / "release" / "report.html").read_text(encoding="utf-8")
    )


def test_no_exact_count_can_be_worked_out_from_an_estimate(run):
    sizes, grid = released(run, "clusters")["patients"], released(run, "grid")
    assert np.exp((grid["aic"] - grid["bic"]) / grid["parameters"] + 2)[0] == pytest.approx(sizes[-1], abs=1.2)
    shares = released(run, "parameters").drop_nulls("estimate")
    for cluster, estimate in shares.filter(block="categorical").select("cluster", "estimate").rows():
        count = estimate * sizes[cluster - 1]
        assert count == pytest.approx(5 * round(count / 5), abs=0.8)
    assert shares.filter(pl.col("block").is_in(["weight", "categorical"]))["se"].count() == 0
    assert not {"min", "max"} & set(released(run, "continuous").columns)


# Curves and figures


def test_kaplan_meier_agrees_with_scipy_up_to_the_rounding(run, members):
    for cluster in (1, 2):
        own, points = members.filter(cluster=cluster), released(run, "kaplan_meier").filter(cluster=cluster)
        theirs = stats.ecdf(stats.CensoredData.right_censored(own["time"].to_numpy(), own["status"].to_numpy() == 0))
        assert points["survival"].to_numpy() == pytest.approx(
            theirs.sf.evaluate(points["time"].to_numpy()), abs=8 / own.height
        )
        assert points.height > 8
        assert set(points["at_risk"] % 5) == {0}
        curve = released(run, "curves").filter(cluster=cluster)
        assert np.interp(points["time"], curve["time"], curve["average"]) == pytest.approx(
            points["survival"].to_numpy(), abs=0.04
        )


def test_bands_agree_with_a_simulation_from_the_covariance(run, published):
    mixture = json.loads((run / "restricted" / "model.json").read_text(encoding="utf-8"))["mixture"]
    (scale, shape, *beta, _), covariance = mixture["survival"][0], np.array(mixture["covariance"][0])[:-1, :-1]
    to_log, rng = np.diag([1 / scale, 1, 1, 1, 1, 1]), np.random.default_rng(0)
    draws = rng.multivariate_normal([np.log(scale), shape, *beta], to_log @ covariance @ to_log, 20_000)
    typical, curve = published.release.references[0], released(run, "curves").filter(cluster=1)
    design = [typical["age"], typical["ward"] == "b", typical["ward"] == "c", typical["treated"]]
    level = np.exp(draws[:, 0] + draws[:, 2:] @ design)
    survival = np.exp(-level * curve["time"].to_numpy()[1:, None] ** draws[:, 1])
    assert (
        pytest.approx(np.quantile(survival, [0.025, 0.975], axis=1), abs=0.003)
        == curve.select("lower", "upper").to_numpy()[1:].T
    )


def test_the_lead_curve_ends_where_the_patients_do(run, model):
    lead = released(run, "survival", "figures").filter(time=90)
    assert lead["survival"].to_list() == pytest.approx((1 - model.clusters_["mortality"]).to_list(), abs=0.02)


def test_the_reference_patient_is_typical(run, model, members, page):
    age, ward, treated = json.loads(page.inner_text("#model"))["clusters"][0]["reference"]
    assert age == pytest.approx(75, abs=1)
    assert treated == members.filter(cluster=1)["treated"].mode().item()
    assert f"age {age:g}, ward {ward}" in page.inner_text("#figure-reference_survival")
    by_library = model.predict_survival({"age": age, "ward": ward, "treated": treated}, 90, cluster=1)
    shown = released(run, "reference_survival", "figures").filter(time=90)
    assert shown["survival"][0] == pytest.approx(by_library.item(), abs=1e-4)


def test_a_reference_patient_that_all_profiles_share_is_described_once(published):
    (figure,) = reference_survival(replace(published.release, references=[{"age": 75, "ward": "a", "treated": 0}] * 2))
    assert "That patient has: age 75, ward a, no treated." in figure.caption


def test_the_convergence_figure_follows_the_search_from_a_start_to_the_optimum(run, model):
    path = released(run, "search_path")
    assert path["kind"][0] in ("all patients", "k-prototypes")
    assert path["loglik"][0] < path["loglik"][-1] - 1
    assert path["loglik"][-1] == pytest.approx(model.loglik_, abs=0.005)


def test_each_figure_is_an_svg_a_png_and_a_csv(run):
    figures = run / "release" / "figures"
    names = {path.stem for path in figures.iterdir()}
    assert names >= {"attrition", "survival", "hazards", "kaplan_meier", "overview", "funnel"}
    assert names >= {"frailties_1", "frailties_2"}
    for name in names:
        assert ElementTree.parse(figures / f"{name}.svg").getroot().tag.endswith("svg")
        assert (figures / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert read_rows(figures / f"{name}.csv")
    assert {row["group"] for row in read_rows(figures / "overview.csv")} >= {"<b>x</b>", "'=1+1", "Sant'Anna", "$\\x$"}
    assert "<!-- $\\x$ -->" in (figures / "overview.svg").read_text(encoding="utf-8")


# The page in a browser

CHOOSE_EACH = """(choices) => choices.map((choice) => {
  for (const [id, text] of Object.entries(choice)) {
    const select = document.getElementById(id);
    select.selectedIndex = [...select.options].findIndex((option) => option.text === text);
    select.dispatchEvent(new Event("input"));
  }
  return [JSON.parse(document.getElementById("curve").dataset.survival), document.getElementById("reading").innerText];
})"""


def test_the_explorer_matches_the_library(run, model, page):
    page.fill("#regressor-0", "70")
    cases = list(product((1, 2), (0, 1), ["Frailty 1", "Tiny", *ODD_NAMES]))
    choices = [
        {"profile": f"Profile {cluster}", "regressor-1": "a", "regressor-2": ["no", "yes"][treated], "hospital": name}
        for cluster, treated, name in cases
    ]
    times, compared = released(run, "curves").filter(cluster=1)["time"].to_list(), 0
    means = {
        (g, name.lstrip("'")): mean for g, name, mean in released(run, "frailties")["cluster", "group", "mean"].rows()
    }
    for (cluster, treated, hospital), (drawn, reading) in zip(cases, page.evaluate(CHOOSE_EACH, choices), strict=True):
        if drawn:
            at_one = model.predict_survival({"age": 70, "ward": "a", "treated": treated}, times, cluster=cluster)[0]
            assert drawn == pytest.approx(at_one ** means.get((cluster, hospital), 1), abs=0.001)
            compared += 1
        else:
            assert "not published" in reading
    assert compared == len(cases) - 4


def test_the_explorer_gives_no_curve_for_a_coefficient_that_is_not_estimable(page, model):
    page.evaluate(CHOOSE_EACH, [{"profile": "Profile 1", "regressor-2": "no", "hospital": "Frailty 1"}])
    page.fill("#regressor-0", "88")
    page.select_option("#regressor-1", label="b")
    drawn = json.loads(page.get_attribute("#curve", "data-survival"))
    by_library = model.predict_survival({"age": 88, "ward": "b", "treated": 0}, 90, cluster=1)
    assert drawn[-1] == pytest.approx(by_library.item(), abs=1e-3)
    page.select_option("#regressor-1", label="c")
    assert "not estimable for: Ward" in page.inner_text("#reading")
    assert page.get_attribute("#curve", "data-survival") == "[]"


def test_the_page_needs_no_other_file(published, visit, page):
    assert [url for url in visit.requests if not url.startswith("data:")] == [published.report.as_uri()]
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")


def test_a_hospitals_name_is_never_read_as_markup(page):
    assert page.locator("b").count() == 0


def test_the_page_fits_a_phone(page):
    wide = page.viewport_size
    page.set_viewport_size({"width": 390, "height": 800})
    width = page.evaluate("document.documentElement.scrollWidth")
    page.set_viewport_size(wide)
    assert width <= 390


# A later run, with pseudonyms, dates in a known unit, and another outcome


def write_texts(figure, png, svg):
    """Stands in for the slow drawing of a figure. Its files get every text that it would show."""
    for path in (png, svg):
        path.write_text("\n".join(text.get_text() for text in figure.findobj(Text)), encoding="utf-8")


@pytest.fixture(scope="module")
def later(published):
    """H01 and H03 have swapped names, so their flags change. A column that the user has named is not estimable."""
    frame = patients().with_columns(hospital=pl.col("hospital").replace({"H01": "H03", "H03": "H01"}))
    frame = frame.with_columns(**{"my cluster": 1})
    path = study(published.folder.parents[2], frame, 'time_unit = "days"\nsensitivity = false', "[report]")
    path.write_text(path.read_text().replace("treated", "treated,my cluster") + "pseudonyms = true")
    with mock.patch("frailmix.report.figures._render", write_texts):
        return published_run(path, READMISSION, "Two hospitals had each other's names")


def pseudonyms(later):
    return json.loads((later.folder / "restricted" / "pseudonyms.json").read_text())


def test_pseudonyms_replace_every_name(later):
    key = pseudonyms(later)
    names = re.compile("|".join([r"\bH\d\d\b", "Tiny", "Small", "Anna", r"=1\+1", r"\$\\x\$", "b&gt;x", "<b>x"]))
    texts = {path.name: path.read_text(encoding="utf-8") for path in (later.folder / "release").rglob("*.*")}
    assert [name for name, text in texts.items() if names.search(re.sub('base64,[^"]*', "", text))] == []
    assert key["H03"] in texts["funnel.svg"]
    sizes = {key[name.lstrip("'")]: size for name, size in exact(later.folder, "hospitals")["group", "patients"].rows()}
    shown = released(later.folder, "hospitals")
    assert all(abs(sizes[name] - (0 if n == "<5" else int(n))) <= 4 for name, n in shown["group", "patients"].rows())
    assert shown["group"].to_list() == sorted(sizes)


def test_changes_of_flags_within_a_profile_stand_apart_from_those_of_whole_hospitals(later):
    page, key = later.report.read_text(encoding="utf-8"), pseudonyms(later)
    changes, within = section(page, "changes"), section(page, "within-profiles").partition("since the last run")[2]
    whole = re.findall(r'<th>(Site \d+)</th>\s*<td class="text">(\w+)</td><td class="text">(\w+)<', changes)
    assert whole == sorted([(key["H01"], "none", "higher"), (key["H03"], "higher", "none")])
    assert "Profile" not in changes
    assert re.search(rf'{key["H01"]}</th>.*>higher</td>\s*<td class="text">.*Profile 1<', within)


def test_patients_who_left_are_described_by_the_step_that_they_failed(published):
    assert turnover(published.release, "left", "complete") == "Left: no longer passing “With no missing values”"


def test_a_warning_says_profile_but_leaves_a_users_name_alone(later):
    assert "In profile 2, &#39;my cluster&#39; is not estimable" in later.report.read_text(encoding="utf-8")


def test_another_outcome_leaves_no_word_of_death(later):
    figures = {path.stem: path.read_text(encoding="utf-8") for path in later.folder.glob("release/figures/*.svg")}
    assert figures.keys() >= {"funnel", "trend", "hospital_trends", "calibration", "standardised_mortality"}
    pages = [path.read_text(encoding="utf-8") for path in (later.report, *later.folder.glob("restricted/*/*.html"))]
    pages = [html.unescape(re.sub(r'(?s) (id|src|aria-live)="[^"]*"|<style>.*</style>', "", page)) for page in pages]
    text = "\n".join([*pages, *figures.values(), *terminal_lines(later, later.release.words)])
    # The model words these itself, and the report only quotes them.
    results = Results.load(later.folder / "restricted" / "model.json")
    quoted = [notice.report_text or notice.text for notice in results.notices]
    quoted += [*results.tables["profile_checks"]["finding"], *results.tables["parameters"]["note"].drop_nulls()]
    for sentence in quoted:
        text = text.replace(sentence, "")
    assert re.findall(r"(?i)\b(?:deaths?|die[ds]?|dying|dead|mortality|alive|lived?|survivors?)\b", text) == []
    assert "were readmitted during follow-up" in text
