"""Where a caution shows: in the report, the JSON, the terminal, the notifications and the hospital's own page."""

import json
import re
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl
import pytest
from record_scenarios import Region
from support import CASES, cli, publish, read_rows, without_prefect

from frailmix.cli.running import summary_lines
from frailmix.common.outcome_words import DEATH

pytestmark = pytest.mark.slow

ROW = pl.int_range(pl.len())
NAMES = {11: "Shallow", 10: "Worse", 9: "Blank"}
STUDY = """name = "test"
[table]
path = "t.csv"
[model]
regressors = ["age"]
adjust = ["age", "severity", "score"]
comorbidity = ["score"]
clusters = 1
baseline = "weibull"
frailty = "none"
time_unit = "days"
sensitivity = false
jobs = 1
"""


def patients():
    region = Region(np.random.default_rng(3), hospitals=12, patients=14_000)
    region.ratios[10] = 1.6
    return region.table(np.where(region.hospital == 11, 0.1, 0.85)).with_columns(
        pl.col("hospital").replace_strict({n: NAMES.get(n, f"H{n:02}") for n in range(12)}),
        severity=pl.when((pl.col("hospital") != 9) | (ROW % 5 > 0)).then("severity"),
        patient_id=pl.format("person-{}", ROW),
        admission_id=pl.format("stay-{}", ROW),
        transferred_out=(ROW < 3).cast(pl.Int8),
    )


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """What `run --json` printed, and the text of its notification."""
    folder = tmp_path_factory.mktemp("cautions")
    patients().write_csv(folder / "t.csv")
    (folder / "study.toml").write_text(STUDY)
    with without_prefect(), mock.patch("frailmix.flows.news.notify") as notify:
        outcome = cli("run", folder, "--out", folder / "outputs", "--json")
    assert outcome.status == 0, outcome.err
    return outcome.json, notify.call_args.args[2]


@pytest.fixture(scope="module")
def run(done):
    return Path(done[0]["run"])


def test_the_json_lists_a_cautioned_hospital_apart(done):
    named = done[0]["named"]
    assert (named["higher"], done[0]["flagged_higher"]) == (["Worse"], 1)
    shallow = {"group": "Shallow", "flag": "higher", "caution": ["coding"], "flag_without": "none"}
    assert named["check_records_first"] == [shallow]
    assert [(row["group"], row["caution"]) for row in named["cautioned"]] == [("Blank", ["missing"])]


def test_the_terminal_lists_a_cautioned_hospital_apart(done):
    lines = list(summary_lines(done[0], DEATH))
    assert [line for line in lines if "Shallow" in line] == [
        "Caution: check the records first for Shallow (flagged higher; depth of coding)"
    ]


def test_the_notification_counts_a_cautioned_hospital_apart(done):
    assert "check the records first: 1." in done[1]
    assert "With a caution and no flag: 1." in done[1]


def test_the_first_screen_lists_a_cautioned_hospital_apart(run, browser):
    page = browser.new_page()
    page.goto((run / "release" / "report.html").as_uri())
    assert re.findall("Shallow|Worse|Blank", page.inner_text("#flagged")) == ["Worse"]
    assert "Shallow (▲ higher): depth of coding; without score, it is not flagged" in " ".join(
        page.inner_text("#check-first").split()
    )
    assert "Blank" in page.inner_text("#cautioned")


def test_the_word_unusual_is_not_cut_off_beside_a_warning(run, browser):
    page = browser.new_page()
    page.goto((run / "release" / "report.html").as_uri())
    assert page.locator("#warnings").is_visible()
    assert "unusual" in page.inner_text("#every-hospital table")
    assert page.locator("#every-hospital .scroll").evaluate("box => box.scrollWidth - box.clientWidth") == 0


def test_the_report_counts_the_patients_with_a_missing_value(run):
    shown = re.search(
        r"about ([\d,]+) patients</strong>", (run / "release" / "report.html").read_text(encoding="utf-8")
    )
    assert abs(int(shown[1].replace(",", "")) - 14_000) <= 4


def test_the_released_records_show_no_small_count(run):
    records = read_rows(run / "release" / "tables" / "hospital_records.csv")
    assert "ratio_without" not in records[0]
    for row in records:
        share, size = row["transferred_out"], int(row["patients"])
        assert share.startswith("<") or float(share) * size > 4.5


def test_no_stays_id_is_in_the_release(run, done):
    assert [path.name for path in (run / "release").rglob("*.*") if b"stay-" in path.read_bytes()] == []
    assert "stay-" not in json.dumps(done)


def own_file(run, hospital, column):
    folder = run / "restricted" / "hospitals"
    return next(folder / row[column] for row in read_rows(folder / "index.csv") if row["group"] == hospital)


def test_a_hospital_gets_every_death_with_its_stay_the_least_expected_first(run):
    listed, died = pl.read_csv(own_file(run, "Blank", "deaths")), patients().filter(hospital="Blank", status=1)
    assert sorted(listed["patient_id", "admission_id"].rows()) == sorted(died["patient_id", "admission_id"].rows())
    assert listed["risk"].is_sorted()
    page = own_file(run, "Blank", "page").read_text(encoding="utf-8")
    assert re.findall(r"stay-\d+", page) == listed["admission_id"].to_list()


def test_a_hospitals_page_gives_its_caution_with_its_verdict(run):
    verdict = own_file(run, "Shallow", "page").read_text(encoding="utf-8").partition('id="case-mix"')[0]
    assert "Check the records first" in verdict
    assert "Without score, it is not flagged" in verdict


def report_of_case(name, folder, table):
    (folder / "t.csv").write_bytes((CASES / "faults" / name / "t.csv").read_bytes())
    study = (CASES / "faults" / "horizon-does-not-cut" / "study.toml").read_text()
    (folder / "study.toml").write_text(study.replace("[model]", f"{table}\n[model]").replace('"case"', '"test"'))
    return (publish(folder / "study.toml") / "release" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("table", "days"), [("", 370), ("follow_up = 30", 30)])
def test_the_report_says_what_period_was_judged(table, days, tmp_path):
    assert f"Deaths count for up to {days} days" in report_of_case("horizon-does-not-cut", tmp_path, table)


def test_the_title_says_that_only_deaths_in_hospital_are_known(tmp_path):
    report = report_of_case("discharge-censoring", tmp_path, 'time = "los"\nevent = "died"\ncensoring = "discharge"')
    assert "<h1>test: deaths in hospital</h1>" in report
