"""The report's two parts: a short and plain one for a director, and a full one for a statistician."""

import re
from dataclasses import replace
from unittest import mock

import numpy as np
import polars as pl
import pytest
from support import publish

from frailmix.model.mixture.checks.diagnostics import not_estimable_notices
from frailmix.report import wording
from frailmix.report.figures import survival
from frailmix.report.figures.trends import hospital_trends
from frailmix.report.page import write_release

pytestmark = pytest.mark.slow

LONG_NAME = "Azienda Socio Sanitaria Territoriale dei Sette Laghi, Ospedale di Circolo 1"
JARGON = r"(?i)AUC\b|hazard|frailt|profile|cluster|\bratio|false discovery|q-value|\bBIC|covariate|case mix|risk model"
A4 = {"format": "A4", "margin": dict.fromkeys(["top", "right", "bottom", "left"], "15mm")}
STUDY = """name = "test"
[table]
path = "t.csv"
admitted = "day"
[model]
regressors = ["age"]
clusters = 1
baseline = "weibull"
frailty = "gamma"
time_unit = "days"
sensitivity = false
jobs = 1
"""


def patients(size=14_400):
    """About 9% die in 24 hospitals over five years. The one with the long name is worse, and H01 is so in 2022."""
    rng = np.random.default_rng(0)
    hospital, day, age = np.arange(size) % 24, rng.integers(5 * 365, size=size), rng.normal(75, 8, size).round()
    ratio = np.select([hospital == 0, (hospital == 1) & (day // 365 == 3), hospital == 1], [2.5, 3.5, 0.5], 1)
    time = np.ceil(rng.exponential(350 / ratio / np.exp(0.04 * (age - 75))))
    names = [f"H{number:02}" if number else LONG_NAME for number in hospital]
    columns = {"hospital": names, "age": age, "time": np.minimum(time, 30), "status": (time <= 30).astype(int)}
    return pl.DataFrame(columns).with_columns(day=pl.date(2019, 1, 1) + pl.duration(days=pl.Series(day)))


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two-parts")
    patients().write_csv(folder / "t.csv")
    (folder / "study.toml").write_text(STUDY)
    with mock.patch("frailmix.flows.stages.publishing.write_report.write_release", wraps=write_release) as write:
        publish(folder / "study.toml")
    unknown = pl.DataFrame({"cluster": 1, "parameter": "ward", "estimate": None, "note": "not estimable"})
    return replace(
        write.call_args.args[0],
        risk_warnings=["The risk model can hardly tell who will die (AUC 0.55)"],
        model_warnings=[notice.report_text for notice in not_estimable_notices(unknown)],
    )


@pytest.fixture(scope="module")
def report(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    with mock.patch("frailmix.report.figures._DPI", 30):  # no test looks at a PNG's pixels
        write_release(release, folder, lambda tasks: [task() for task in tasks])
    return folder / "report.html"


@pytest.fixture
def page(browser, report):
    with browser.new_page() as page:
        page.goto(report.as_uri())
        page.evaluate("document.querySelectorAll('details').forEach((one) => (one.open = true))")
        yield page


def with_tables(release, **tables):
    return replace(release, tables=release.tables | tables)


def test_the_first_part_has_no_jargon(page):
    assert re.findall(JARGON, page.inner_text("#first-part")) == []


def test_no_sentence_runs_into_the_next(page):
    assert re.findall(r"[a-z]+\.[A-Z][a-z]*", page.inner_text("body")) == []


def test_a_weak_adjustment_is_told_to_both_readers(page):
    assert "weak or inaccurate" in page.inner_text("#first-part")
    assert "(AUC 0.55)" in page.inner_text("#second-part")


def test_the_first_part_gives_the_months_of_admission(page):
    assert "admitted from January 2019 to December 2023" in page.inner_text("#first-part")


def test_a_hospitals_row_has_its_verdict_its_rates_and_its_latest_years(page, release):
    own = release.tables["hospitals"].row(by_predicate=pl.col("group") == LONG_NAME, named=True)
    cells = page.locator(f"#first-part #{wording.anchor(LONG_NAME)} > *").all_inner_texts()
    rates = [f"{own[name]:.1%}" for name in ("crude_rate", "standardised_mortality")]
    assert cells[:5] == [LONG_NAME, "▲ higher, unusual", own["patients"], *rates]
    assert page.locator("#every-hospital thead th").all_inner_texts()[5:] == list(release.years.values())[1:]


def test_a_hospital_that_is_flagged_in_one_year_only_is_named(page):
    assert "H01 (▲ higher in 2022)" in page.inner_text("#flagged-years")


def test_the_first_part_prints_on_two_pages_of_its_own(page):
    page.evaluate("document.querySelectorAll('#second-part > section').forEach((one) => one.remove())")
    with_heading = page.pdf(**A4).count(b"/Type /Page\n")
    page.evaluate("document.getElementById('second-part').remove()")
    alone = page.pdf(**A4).count(b"/Type /Page\n")
    assert alone <= 2
    assert with_heading == alone + 1


def test_every_link_within_the_page_leads_somewhere(page):
    targets = page.locator("a[href^='#']").evaluate_all("links => links.map((link) => link.hash)")
    assert [target for target in set(targets) if page.locator(target).count() != 1] == []


def test_one_cluster_is_not_called_a_profile(page, report):
    figures = [path.read_text(encoding="utf-8") for path in report.parent.glob("figures/*.svg")]
    assert (
        re.findall(r"(?i)profile 1|(?:each|every|this|the) profile\b", " ".join([page.inner_text("body"), *figures]))
        == []
    )
    assert page.locator(".card, .dot, #profile, #figure-overview").count() == 0
    assert "no profiles" in page.inner_text("#profiles")


@pytest.mark.parametrize("width", [400, 1280])
def test_a_verdict_is_on_screen_beside_a_long_name(page, width):
    page.set_viewport_size({"width": width, "height": 800})
    beside = page.locator(f"th:has-text('{LONG_NAME}') + td.verdict")
    assert len(LONG_NAME) == 75
    assert beside.count() == page.locator(f"tr:has-text('{LONG_NAME}') td.verdict").count() >= 3
    assert max(beside.evaluate_all("cells => cells.map((cell) => cell.getBoundingClientRect().right)")) <= width
    assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.parametrize("draw", [survival.survival, survival.reference_survival, survival.kaplan_meier])
def test_survival_fills_its_plot_at_low_mortality(release, draw):
    (drawn,) = draw(release)
    (axes,) = drawn.figure.axes
    shares, (bottom, top) = np.concatenate([line.get_ydata() for line in axes.lines]), axes.get_ylim()
    assert bottom < shares.min()
    assert np.ptp(shares) > 0.6 * (top - bottom)


@pytest.mark.parametrize("age", ["55", "75", "110"])
def test_the_explorers_curve_fills_its_chart(page, age):
    page.fill("#regressor-0", age)
    assert 0.45 < page.evaluate("document.getElementById('curve').getBBox().height") / 276 <= 1


@pytest.mark.parametrize(
    ("period", "years"),
    [("2020 Q2", (2020.25, 2020.5)), ("2024 Q1", (2024, 2024.25)), ("2021 M07", (2021.5, 2021 + 7 / 12))],
)
@pytest.mark.parametrize("has_points", [True, False])
def test_a_signals_period_is_drawn_on_its_hospitals_panel(release, period, years, has_points):
    """The panels are by year, and end in 2023."""
    trends = release.tables["hospital_trends"].filter((pl.col("group") != "H05") | has_points)
    signals = pl.DataFrame({"group": "H05", "period": period, "new": True})
    (drawn,) = hospital_trends(with_tables(release, signals=signals, hospital_trends=trends))
    panel = drawn.figure.axes[0]
    (band,) = [patch for patch in panel.patches if patch.get_label() == "Signal"]
    start, end = band.get_x(), band.get_x() + band.get_width()
    assert (start / 12, end / 12) == pytest.approx(years)
    assert panel.get_xlim()[0] <= start < end <= panel.get_xlim()[1]
    assert panel.get_xlabel().split() == ["Signal", "in", *period.split()]


@pytest.mark.parametrize(
    ("flag", "ratios", "text"),
    [("higher", (1.21, 1.01, 1.44), "1.21 (1.01 to 1.44)"), ("lower", (0.8, 0.62, 0.97), "0.80 (0.62 to 0.97)")],
)
def test_a_flagged_hospitals_interval_is_not_rounded_to_hold_1(release, tmp_path, flag, ratios, text):
    values = dict(zip(["ratio", "ratio_lower", "ratio_upper"], ratios, strict=True))
    hospitals = release.tables["hospitals"].with_columns(flag=pl.lit(flag), **values)
    write_release(with_tables(release, hospitals=hospitals), tmp_path, lambda _: [])
    assert text in re.sub("<.*?>", "", (tmp_path / "report.html").read_text(encoding="utf-8"))


def test_counts_that_rounding_made_equal_are_not_given_as_the_reason_for_a_flag(release):
    hospital = {"flag": "higher", "events": "10", "typical_events": 10.0, "ratio_lower": 1.01}
    assert wording.reason_for_flag(release, hospital) == "had a higher rate of deaths than expected"


def test_hospitals_are_in_the_order_that_a_reader_expects():
    names = ["Site 10", "Fir", "Site 2", "Évora", "alba"]
    assert sorted(names, key=wording.alphabetical) == ["alba", "Évora", "Fir", "Site 2", "Site 10"]


@pytest.mark.parametrize(("expected", "flag", "shown"), [(4, "none", None), (5, "none", 2.5), (2, "higher", 2.5)])
def test_a_ratio_without_its_interval_needs_five_expected_deaths_or_a_flag(release, expected, flag, shown):
    assert release.bare_ratio({"ratio": 2.5, "expected": expected, "flag": flag}) == shown
