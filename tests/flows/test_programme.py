"""A programme's run: its indicators equal their studies, and every command takes it as a whole."""

import json
import re
import shutil
from pathlib import Path

import polars as pl
import pytest
from programmes import INDICATORS, SHARED, TOO_FEW, published, run, table, write_programme, write_region
from support import cli

from frailmix.audit.manifest import Manifest

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def office(tmp_path_factory):
    return write_programme(write_region(tmp_path_factory.mktemp("programme")), INDICATORS | TOO_FEW)


@pytest.fixture(scope="module")
def first(office):
    outcome, notifications = run(office)
    assert outcome.status == 0, outcome.err
    return outcome.json | {"notifications": notifications}


@pytest.fixture
def copy(office, first, tmp_path):
    return Path(shutil.copytree(office, tmp_path / "office"))


def latest(office):
    return office / "outputs" / "test" / (office / "outputs" / "test" / "latest").read_text().strip()


def exact_tables(run):
    paths = sorted((Path(run) / "restricted").glob("*.csv"))
    return {path.name: path.read_bytes() for path in paths}


@pytest.mark.parametrize("name", ["stroke-death", "ami-readmission"])
def test_an_indicator_has_the_exact_tables_of_its_study_alone(name, office, first):
    (office / f"{name}.toml").write_text(SHARED + INDICATORS[name].replace(", ", "\n"))
    alone, together = published(office, study=f"{name}.toml", out=name), first["indicators"][name]
    assert exact_tables(alone["run"]).keys() > {"cohort.csv", "hospitals.csv", "parameters.csv", "years.csv"}
    assert exact_tables(together["run"]) == exact_tables(alone["run"])
    assert together["named"] == alone["named"]


def test_an_indicator_with_too_few_patients_does_not_stop_the_others(first):
    assert {name: one["run"] is None for name, one in first["indicators"].items()} == {
        **dict.fromkeys(INDICATORS, False),
        "ami-one-week": True,
    }
    assert "It has too few patients" in Path(first["report"]).read_text(encoding="utf-8")


def test_one_notification_tells_of_every_indicator(first):
    ((_, title, message),) = (call.args for call in first["notifications"])
    assert title == "frailmix: test is published"
    assert [line.partition(":")[0] for line in message.splitlines()[:4]] == [*INDICATORS, *TOO_FEW]


def test_the_overview_only_repeats_the_indicators_releases(first):
    overview, columns = table(first["run"], "release/tables/overview"), ["patients", "events", "ratio", "flag"]
    for name in INDICATORS:
        release = Path(first["indicators"][name]["run"]) / "release" / "tables"
        whole = table(release, "hospitals").select("group", pl.lit("all").alias("period"), *columns)
        expected = pl.concat([whole, table(release, "hospital_years").select(whole.columns)])
        assert overview.filter(indicator=name).select(whole.columns).equals(expected)
    assert set(overview["period"]) == {"all", "2023", "2024", "2025", "2026"}


def test_no_patient_id_is_in_the_release(first):
    folder, pattern = Path(first["run"]), re.compile(rb"P0000\d{5}")
    outside = [folder / "manifest.json", *(path for path in (folder / "release").rglob("*") if path.is_file())]
    assert [path.name for path in outside if pattern.search(path.read_bytes())] == []


def test_a_hospitals_page_has_its_own_patients_of_every_indicator(first):
    pages = Path(first["run"]) / "restricted" / "hospitals"
    index = table(pages, "index").filter(group="Oak")
    assert (index["indicator"].to_list(), index["page"].n_unique()) == (list(INDICATORS), 1)
    expected = set()
    for name in INDICATORS:
        cohort = table(first["indicators"][name]["run"], "restricted/cohort")
        expected |= set(cohort.filter(hospital="Oak", status="1")["patient_id"])
    page = (pages / index["page"][0]).read_text(encoding="utf-8")
    assert set(re.findall(r"P\d{9}", page)) == expected
    ids = re.findall(r' id="([^"]+)"', page)
    assert len(ids) == len(set(ids))
    assert set(re.findall(r'href="#([^"]+)"', page)) <= set(ids)


def test_verify_recomputes_every_indicator(first):
    assert cli("verify", first["run"], "--recompute").status == 0


@pytest.mark.parametrize(
    "place",
    [
        "indicators/stroke-death/*/restricted/hospitals.csv",
        "indicators/stroke-death/*/manifest.json",
        "release/indicators/ami-death/report.html",
        "release/tables/overview.csv",
    ],
)
def test_a_changed_file_fails_the_programmes_verification(place, copy):
    (path,) = latest(copy).glob(place)
    path.write_bytes(path.read_bytes() + b" ")
    assert cli("verify", copy / "outputs" / "test").status == 3


def test_a_removed_indicator_fails_the_programmes_verification(copy):
    shutil.rmtree(latest(copy) / "indicators" / "stroke-death")
    outcome = cli("verify", copy / "outputs" / "test")
    assert (outcome.status, "stroke-death" in outcome.err) == (3, True)


def test_a_cut_delivery_publishes_no_indicator(copy):
    before, path = sorted((copy / "outputs" / "test").glob("2*")), copy / "extract" / "admissions.csv"
    table(path.parent, "admissions").filter(pl.col("hospital_id") != "H05").write_csv(path)
    outcome, notifications = run(copy)
    assert (outcome.status, notifications) == (3, [])
    assert sorted((copy / "outputs" / "test").glob("2*")) == before
    assert [path.name for path in (copy / "outputs" / "test").glob(".*/")] == []


def test_diff_compares_each_indicator_with_itself(copy, first):
    changed = {**INDICATORS, "stroke-death": 'preset = "stroke", min_age = 70'}
    del changed["ami-readmission"]
    second = published(write_programme(copy, changed))
    found = cli("diff", copy / "outputs" / "test" / Path(first["run"]).name, second["run"], "--json").json["indicators"]
    assert (found["ami-death"]["settings"], found["ami-readmission"]) == ([], {"only_in": "before"})
    assert [one["key"] for one in found["stroke-death"]["settings"]] == ["cohort.min_age"]
    caches = {name: Manifest.read(Path(one["run"])).cache["model"] for name, one in second["indicators"].items()}
    assert {name: bool(cache.reused_from) for name, cache in caches.items()} == {
        "ami-death": True,
        "stroke-death": False,
    }
    assert cli("verify", second["run"], "--all").status == 0


@pytest.mark.parametrize("command", ["withdraw", "erase"])
def test_one_indicators_run_cannot_be_changed_alone(command, copy):
    (part,) = latest(copy).glob("indicators/ami-death/2*")
    outcome = cli(command, part, "--reason", "It is wrong")
    assert (outcome.status, "is part of a programme's run" in outcome.err) == (2, True)


def test_the_next_overview_tells_of_a_withdrawal(copy):
    assert cli("withdraw", latest(copy), "--reason", "A ward was missing").status == 0
    (listed,) = cli("runs", copy / "outputs", "--json").json["runs"]
    assert (listed["withdrawn"], listed["indicators"]) == ("A ward was missing", 4)
    later = published(write_programme(copy, {"ami-death": INDICATORS["ami-death"]}))
    assert "A ward was missing" in Path(later["report"]).read_text(encoding="utf-8")


def test_erase_leaves_no_patient_of_any_indicator(copy):
    assert cli("erase", latest(copy), "--reason", "The time is up").status == 0
    files = [path for path in (copy / "outputs").rglob("*") if path.is_file()]
    assert [path for path in files if re.search(rb"P0000\d{5}", path.read_bytes())] == []
    assert cli("verify", latest(copy)).status == 0


def test_a_hospital_has_one_pseudonym_in_every_indicator(copy):
    """The second indicator lacks the smaller hospitals, so a key of its own would number the others differently."""
    indicators = {"large": 'preset = "stroke", min_hospital_patients = 80', "ami-death": INDICATORS["ami-death"]}
    done = published(write_programme(copy, indicators, "[report]\npseudonyms = true\n"), out="hidden")
    keys = [json.loads(path.read_text()) for path in Path(done["run"]).rglob("pseudonyms.json")]
    assert keys == [keys[0]] * 3
    overview = table(done["run"], "release/tables/overview")
    assert set(overview.filter(indicator="large")["group"]) < set(overview["group"]) == set(keys[0].values())
    texts = [path.read_text(encoding="utf-8") for path in Path(done["run"]).glob("release/**/*.*")]
    assert not any("Hawthorn" in text or "Cypress" in text for text in texts)


@pytest.fixture(scope="module")
def twins(office, tmp_path_factory):
    """Two indicators whose patients differ only by those admitted on the first two days."""
    folder = tmp_path_factory.mktemp("twins")
    shutil.copytree(office / "extract", folder / "extract")
    published(write_programme(folder, {"one": 'preset = "ami"'}))
    later = 'preset = "ami", index = { from = 2023-01-03 }'
    return published(write_programme(folder, {"one": 'preset = "ami"', "other": later}))


def test_the_same_patients_get_the_same_numbers_in_an_indicator_that_is_added_later(twins):
    closed = table(twins["run"], "release/tables/overview").filter(period="2024")
    one, other = (closed.filter(indicator=name)["group", "patients", "events"] for name in ("one", "other"))
    assert one.equals(other)


def test_the_office_is_warned_of_two_indicators_that_differ_by_a_few_patients(twins):
    assert 0 < twins["indicators"]["one"]["patients"] - twins["indicators"]["other"]["patients"] < 5
    assert "one and other differ by fewer than 5" in (Path(twins["run"]) / "before_releasing.txt").read_text()


def test_check_gives_each_indicators_patients(office, first):
    found = cli("check", office, "--json").json
    assert found["indicators"] == {name: {"patients": one.get("patients")} for name, one in first["indicators"].items()}
    assert any(text.startswith("ami-one-week: It has too few patients") for text in found["warnings"])


def test_check_refuses_a_bad_extract_once_for_all_indicators(copy):
    path = copy / "extract" / "patients.csv"
    table(path.parent, "patients").with_columns(birth_date=pl.lit("soon")).write_csv(path)
    outcome = cli("check", copy)
    assert outcome.status == 3
    assert "ami-death:" not in outcome.err.partition("Error")[2]


def without_stays(office, unwanted):
    table(office, "extract/admissions").filter(~unwanted).write_csv(office / "extract" / "admissions.csv")


@pytest.fixture
def grown(office, tmp_path):
    """A folder in which heart attack was published as a single study."""
    shutil.copytree(office / "extract", tmp_path / "extract")
    (tmp_path / "study.toml").write_text(SHARED + INDICATORS["ami-death"])
    published(tmp_path)
    return write_programme(tmp_path, {"heart": INDICATORS["ami-death"]})


def test_a_study_that_becomes_a_programme_still_refuses_a_cut_delivery(grown):
    without_stays(grown, pl.col("hospital_id") == "H05")
    outcome, _ = run(grown)
    assert (outcome.status, "lost_hospitals" in outcome.err) == (3, True)


def test_a_release_is_held_against_earlier_ones_under_any_name(grown):
    gone = table(latest(grown), "restricted/cohort")["patient_id"][:1].to_list()
    without_stays(grown, pl.col("patient_id").is_in(gone))
    assert "Fewer than 5 patients differ" in (Path(published(grown)["run"]) / "before_releasing.txt").read_text()


def test_a_programme_can_become_a_study_again(copy):
    (copy / "study.toml").write_text(SHARED + INDICATORS["ami-death"])
    assert cli("verify", published(copy)["run"], "--all").status == 0


def test_an_indicator_that_loses_its_patients_must_be_accepted_once(copy):
    stays = table(copy, "extract/admissions")
    recoded = stays.with_columns(pl.col("dx1").str.replace(r"^43\d+$", "486").str.replace(r"^I63\d$", "J189"))
    recoded.write_csv(write_programme(copy, dict(list(INDICATORS.items())[:2])) / "extract" / "admissions.csv")
    outcome, _ = run(copy)
    assert (outcome.status, "stroke-death" in outcome.err, "lost_indicator" in outcome.err) == (3, True, True)
    accepted = published(copy, "--accept-change", "Strokes have moved")
    assert Manifest.read(Path(accepted["run"])).accepted.reason == "Strokes have moved"
    assert "Strokes have moved" in Path(accepted["report"]).read_text(encoding="utf-8")
    assert published(copy)["indicators"]["stroke-death"]["too_few"]


def test_a_programme_without_enough_patients_anywhere_is_refused(copy):
    for outcome in (run(write_programme(copy, TOO_FEW), out="other")[0], cli("check", copy)):
        assert (outcome.status, "No indicator has enough patients" in outcome.err) == (2, True)


def test_the_office_is_warned_of_two_follow_ups_that_differ_by_a_few_deaths(copy):
    indicators = {f"to-{days}": f'preset = "ami", follow_up_days = {days}' for days in (30, 31)}
    done = published(write_programme(copy, indicators), out="other")
    fewer, more = (
        table(one["run"], "restricted/cohort").filter(status="1").height for one in done["indicators"].values()
    )
    assert 0 < more - fewer < 5
    assert "to-30 and to-31 differ" in (Path(done["run"]) / "before_releasing.txt").read_text()
