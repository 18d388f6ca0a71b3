"""A year of monthly deliveries, as an office lives it, with a real webhook on loopback."""

import json
import re
import shutil
from datetime import date, timedelta
from itertools import combinations
from pathlib import Path
from unittest import mock

import polars as pl
import pytest
from attacker import fate, possible_deaths
from deliveries import Office, month_end
from support import cli, read_rows, without_prefect

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:'imghdr':DeprecationWarning")]  # Apprise imports it

DAYS = [month_end(2024, month) for month in range(5, 17)]
CUT, LATE, WRONG, MERGER, RENAME, LAST = 2, 4, 6, 8, 10, 11
NEW_IDS = (7, 8, 11)
NEW_NAME, ABSORBED, ABSORBING = "Saint Anne", "H05", "H06"


class Year:
    """Plays it. `runs` has the run that stood at the end of each month."""

    def __init__(self, office, webhook):
        self.office, self.webhook = office, webhook
        self.runs, self.refused, self.log = {}, [], ""
        self.first_name, self.deaths = office.worse, {}

    def run(self):
        outcome = cli("run", self.office.study, "--out", self.office.runs.parent, "--json")
        self.log += outcome.out + outcome.err
        return outcome

    def publish(self, month):
        done = self.run()
        assert done.status == 0, done.err
        self.runs[month] = Path(done.json["run"])
        self.deaths[month] = self.office.records["patients"].select("patient_id", "death_date")
        shutil.copytree(self.runs[month] / "restricted", self.restricted(month), dirs_exist_ok=True)

    def restricted(self, month):
        """A copy of the month's restricted files, which outlives their erasure."""
        return self.office.folder / "copies" / str(month)

    def page(self, month):
        return (self.runs[month] / "release" / "report.html").read_text(encoding="utf-8")

    def refuse(self):
        latest = (self.office.runs / "latest").read_text()
        self.refused.append(self.run())
        assert (self.office.runs / "latest").read_text() == latest
        assert cli("runs", self.office.runs, "--check").status == 3

    def play(self, month):
        office, day = self.office, DAYS[month]
        if month == RENAME:
            office.rename(office.worse, NEW_NAME)
        if month == MERGER:
            office.merge(ABSORBED, into=ABSORBING)
        if month in NEW_IDS:
            office.renumber()
        if month == CUT:
            self.erasure = cli("erase", office.runs, "--older-than", 0, "--reason", "The time for keeping is over")
            office.deliver(day, admissions=lambda stays: stays.sort("hospital_id").head(stays.height * 85 // 100))
            self.refuse()
            office.deliver(day)
            (path := office.folder / "extract" / "admissions.csv").write_bytes(path.read_bytes()[:-30])
            self.refuse()
        if month == WRONG:  # two hospitals' new stays went out under each other's codes, which no rule can see
            swap = pl.col("hospital_id").replace({"H16": "H03", "H03": "H16"})
            new = pl.when(pl.col("discharge_date") > DAYS[month - 1]).then(swap).otherwise("hospital_id")
            office.deliver(day, admissions=lambda stays: stays.with_columns(hospital_id=new))
            self.publish(month)
            self.withdrawn = self.runs[month]
            assert cli("withdraw", office.runs, "--reason", "Two <b>codes</b> were swapped").status == 0
            assert (office.runs / "latest").read_text().strip() == self.runs[month - 1].name
        office.deliver(day, deaths_to=DAYS[month - 1] if month == LATE else None)
        self.publish(month)


@pytest.fixture(scope="module")
def year(tmp_path_factory, webhook):
    """Every run counts as a scheduled one. test_deployments.py serves a schedule on a real Prefect server."""
    year = Year(Office(tmp_path_factory.mktemp("year")), webhook)
    with without_prefect(scheduled=True), mock.patch.dict("os.environ", FRAILMIX_NOTIFY=webhook.address):
        for month in range(len(DAYS)):
            year.play(month)
    return year


def test_each_cut_delivery_is_refused_and_each_failure_is_told(year):
    lost, broken = year.refused
    assert (lost.status, broken.status) == (3, 3)
    assert all(text in lost.err for text in ("lost_rows", "lost_hospitals", "Willow", "--accept-change"))
    assert re.search(r"admissions.csv, row \d+: a file ends in the middle of a row", broken.err)
    records = sorted(year.office.runs.glob("failures/*/failure.txt"))
    told = year.webhook.titled("failed")
    assert [one["message"].rpartition(" ")[2] for one in told] == list(map(str, records))
    assert ["killed" in record.read_text() for record in records] == [False, False]
    assert cli("runs", year.office.runs, "--check", "--max-age", "1").status == 0


def test_each_publication_is_told(year):
    reports = [str(run / "release" / "report.html") for run in sorted([*year.runs.values(), year.withdrawn])]
    assert [one["message"].rpartition("The report is ")[2] for one in year.webhook.titled("published")] == reports


def test_every_standing_run_has_the_true_outcomes_of_its_patients(year):
    """The registry was a month late once, and that run went only as far as it did."""
    for month, run in year.runs.items():
        through = date.fromisoformat(json.loads((run / "restricted" / "input.json").read_text())["data_through"])
        assert 30 <= (DAYS[month - (month == LATE)] - through).days <= 34
        cohort = pl.read_csv(year.restricted(month) / "cohort.csv", try_parse_dates=True)
        size, cohort = cohort.height, cohort.join(year.deaths[month], on="patient_id")
        assert cohort.height == size
        died = (pl.col("death_date") <= through) & (pl.col("death_date") <= pl.col("index_date") + timedelta(30))
        assert cohort.filter(pl.col("status") != died.fill_null(False)).is_empty()
        assert {row["group"] for row in read_rows(run / "restricted" / "hospitals.csv") if row["flag"] != "none"} <= {
            year.first_name if month < RENAME else NEW_NAME
        }
    sizes = [len(read_rows(year.restricted(month) / "cohort.csv")) for month in year.runs]
    assert sizes == sorted(sizes)


def test_the_chain_verifies_through_the_withdrawn_run_which_nothing_is_compared_with(year):
    assert "intact too (12 checked)" in cli("verify", year.office.runs, "--all").out
    manifest = json.loads((year.runs[WRONG] / "manifest.json").read_text())
    assert (manifest["previous"]["run"], manifest["compared_with"]) == (year.withdrawn.name, year.runs[WRONG - 1].name)
    pages = [(year.runs[month] / "release" / "report.html").read_text(encoding="utf-8") for month in (WRONG, WRONG + 1)]
    assert ["Two &lt;b&gt;codes&lt;/b&gt; were swapped" in page for page in pages] == [True, False]
    assert "was withdrawn" in cli("verify", year.withdrawn).err
    assert "has already been withdrawn" in cli("withdraw", year.withdrawn, "--reason", "Again").err
    record = year.office.runs / "withdrawn" / f"{year.withdrawn.name}.json"
    hidden = record.rename(record.with_suffix(".gone"))
    outcome = cli("verify", year.office.runs)
    hidden.rename(record)
    assert (outcome.status, f"{record.name} is missing" in outcome.err) == (3, True)


def test_the_worse_hospitals_signal_is_told_once_and_no_message_or_manifest_says_too_much(year):
    signals = read_rows(year.runs[LAST] / "restricted" / "signals.csv")
    assert {row["group"] for row in signals} == {year.office.worse}
    assert min(row["date"] for row in signals) > "2024-07-01"
    told = year.webhook.titled("signal")
    assert len(told) == len(signals)
    assert all(re.search(rf"({year.first_name}|{NEW_NAME}) \(202", one["message"]) for one in told)
    assert not re.search(r"P\d{9}", json.dumps(year.webhook.received))
    assert [run for run in year.runs.values() if year.webhook.secret in (run / "manifest.json").read_text()] == []
    assert year.webhook.secret not in year.log


def test_the_changes_are_those_of_a_plain_comparison(year):
    for before, after in ((0, 1), (LATE, LATE + 1), (WRONG - 1, WRONG), (RENAME - 1, RENAME)):
        old, new = (
            {row["patient_id"]: row for row in read_rows(year.restricted(month) / "cohort.csv")}
            for month in (before, after)
        )
        changes = pl.read_csv(year.restricted(after) / "changes.csv")
        assert set(changes.filter(change="joined")["patient_id"]) == new.keys() - old.keys() != set()
        died = {key for key, row in new.items() if row["status"] == "1" != old.get(key, {}).get("status")}
        assert set(changes.filter(change="died")["patient_id"]) == died
        known = {row["hospital"] for row in old.values()}
        grown = changes.filter(change="joined", reason="large_hospital")
        assert set(grown["group"]) == {row["hospital"] for row in new.values()} - known - {NEW_NAME}


def test_no_two_releases_of_the_year_tell_whether_a_hospital_had_one_more_death(year):
    """Wherever its deaths rose by one or none, that could have been either."""
    possible = [possible_deaths(run / "release" / "tables", reach=4) for run in year.runs.values()]
    exact = [
        dict(pl.read_csv(run / "restricted" / "hospitals.csv")["group", "events"].rows()) for run in year.runs.values()
    ]
    found = [
        fate(possible[one][group], possible[other][group])
        for one, other in combinations(range(len(DAYS)), 2)
        for group in exact[one]
        if exact[other].get(group, -9) - exact[one][group] in (0, 1)
    ]
    assert len(found) > 300
    assert set(found) == {None}


def test_the_erased_runs_hold_no_patient_and_are_named_by_verify(year):
    assert year.erasure.status == 0
    for month in range(CUT):
        files = [path for path in year.runs[month].rglob("*") if path.is_file()]
        assert [path.name for path in files if re.search(rb"P\d{9}", path.read_bytes())] == []
    told = cli("verify", year.office.runs, "--all").out
    assert re.findall(r"files of (\S+) were erased on .*: The time for keeping is over", told) == [
        year.runs[1].name,
        year.runs[0].name,
    ]
    assert "patient-level files have been erased" in year.page(CUT)


def test_a_rename_and_a_merger_are_told_as_such_and_lose_nothing(year):
    assert f"{year.first_name} is now called {NEW_NAME}." in year.page(RENAME)
    assert "is now part of" in year.page(MERGER)
    for month in (RENAME, MERGER):
        assert json.loads((year.runs[month] / "manifest.json").read_text())["accepted"] is None
    changes = cli("diff", year.runs[RENAME - 1], year.runs[RENAME], "--json").json
    assert changes["verdicts"] == []
    assert NEW_NAME in {
        row["group"] for row in read_rows(year.restricted(RENAME) / "signals.csv") if row["new"] == "false"
    }


def test_a_closed_year_has_the_same_counts_in_every_release(year):
    """That holds through the erasure, the rename and the new ids. Only the merged hospitals have other patients."""
    shown = {}
    for run in year.runs.values():
        for row in read_rows(run / "release" / "tables" / "hospital_trends.csv"):
            if row["period"] == "2023":
                name = year.first_name if row["group"] == NEW_NAME else row["group"]
                shown.setdefault(name, []).append((row["patients"], row["events"]))
    assert len(shown[year.first_name]) == 12
    assert [name for name, counts in shown.items() if len(set(counts)) > 1] == [year.office.name_of(ABSORBING)]


def test_the_trend_shows_no_deaths_of_a_period_that_is_still_open(year):
    trend = read_rows(year.runs[LAST] / "release" / "tables" / "trend.csv")
    assert [(row["period"], row["events"], row["mortality"]) for row in trend if row["complete"] == "false"] == [
        ("2025 Q1", "incomplete", "")
    ]
    periods = {row["period"] for row in read_rows(year.runs[LAST] / "release" / "tables" / "hospital_trends.csv")}
    assert periods == {"2023", "2024"}


def test_a_hospitals_page_holds_its_own_patients_alone_and_prints(year, browser):
    restricted = year.runs[LAST] / "restricted"
    cohort = pl.read_csv(restricted / "cohort.csv").hstack(pl.read_parquet(restricted / "risks.parquet"))
    pages = {
        row["group"]: restricted / "hospitals" / row["page"] for row in read_rows(restricted / "hospitals/index.csv")
    }
    assert set(pages) == set(cohort["hospital"])
    for group, path in pages.items():
        least_expected = cohort.filter(hospital=group, status=1).sort("relative_risk", "row")["patient_id"]
        assert re.findall(r"<th>(P\d{9})<", text := path.read_text(encoding="utf-8")) == least_expected.to_list()
        assert set(re.findall(r"P\d{9}", text)) == set(least_expected)
        assert [row["patient_id"] for row in read_rows(path.with_suffix(".csv"))] == least_expected.to_list()
        assert not [other for other in pages if other != group and re.search(rf"\b{other}\b", text)]
    page = browser.new_page(viewport={"width": 390, "height": 800})
    page.goto(pages[year.office.worse].as_uri())
    own, others = cohort.filter(hospital=year.office.worse), cohort.filter(pl.col("hospital") != year.office.worse)
    assert f"Of {own.height} patients, {own['status'].sum()} died" in page.inner_text("#verdict")
    assert re.search(rf"mean\s+{own['age'].mean():.1f}\s+{others['age'].mean():.1f}", page.inner_text("#case-mix"))
    assert page.locator("#chart circle").count() == len(read_rows(restricted / "signals.csv"))
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    page.evaluate("document.querySelectorAll('#review tr:nth-child(n + 11)').forEach((row) => row.remove())")
    assert page.pdf().count(b"/Type /Page\n") <= 3
