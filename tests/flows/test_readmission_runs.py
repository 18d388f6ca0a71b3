"""Two monthly runs of a study of readmission, on the synthetic region of heart failure."""

import json
import re
from datetime import date
from pathlib import Path
from unittest import mock

import polars as pl
import pytest
from support import cli, publish, read_rows, table_study, two_kinds, without_prefect, without_profiles

from frailmix import FrailtyCWM
from frailmix.flows.stages.publishing import follow_hospitals

pytestmark = pytest.mark.slow

QUICK = 'clusters = 1\nbaseline = "weibull"\nsensitivity = false\njobs = 1'
OF_DEATH = re.compile(r"(?i)death|\bdie[ds]?\b|\bdead\b|mortality|surviv")


def table(run, name, folder="restricted"):
    return pl.read_csv(run / folder / f"{name}.csv", try_parse_dates=True)


@pytest.fixture(scope="module")
def region(tmp_path_factory):
    folder = tmp_path_factory.mktemp("readmission")
    assert cli("synth", folder, "--preset=heart-failure", "--outcome=readmission").status == 0
    study = folder / "study.toml"
    text = without_profiles(study.read_text())
    study.write_text(text.replace("bootstrap = 0", QUICK).replace("heart-failure-synthetic", "test"))
    return folder


@pytest.fixture(scope="module")
def truth(region):
    return read_rows(region / "true_labels.csv")[0]


@pytest.fixture(scope="module")
def first(region):
    """The run, what `--json` printed, and the texts of the notifications."""
    with without_prefect(), mock.patch("frailmix.flows.news.notify") as notify:
        outcome = cli("run", region, "--out", region / "outputs", "--json")
    assert outcome.status == 0, outcome.err
    return Path(outcome.json["run"]), outcome.json, [call.args[2] for call in notify.call_args_list]


@pytest.fixture(scope="module")
def months(region, tmp_path_factory):
    """Two runs on every episode of the last two years, a month apart."""
    folder, runs = tmp_path_factory.mktemp("months"), []
    text = (region / "study.toml").read_text().replace('"extract"', json.dumps(str(region / "extract")))
    text = re.sub("index.from.*", "index = { years = 2, every_episode = true, washout_days = 0 }", text)
    for through in ("2026-07-31", "2026-08-31"):
        (folder / "study.toml").write_text(text.replace("2026-09-30", through))
        runs.append(publish(folder / "study.toml", figures="unrendered"))
    return runs


def test_only_the_hospital_that_readmits_more_is_named(first, truth):
    named = first[1]["named"]
    assert (named["higher"], named["lower"], first[1]["outcome"]) == ([truth["readmits_more"]], [], "readmission")
    assert {signal["group"] for signal in first[1]["signals"]} == {truth["readmits_more"]}
    assert "1 for higher readmission rate" in first[2][0]


def test_the_hospital_with_more_deaths_only_seems_to_readmit_less(first, truth):
    hospitals = table(first[0], "hospitals")
    own, usual = (
        hospitals.row(by_predicate=pl.col("group") == truth["dies_first"], named=True),
        hospitals.drop("group").sum(),
    )
    assert own["competing_events"] / own["patients"] > 3 * (usual["competing_events"] / usual["patients"]).item()
    assert own["events"] / own["patients"] < 0.85 * (usual["events"] / usual["patients"]).item()
    assert own["ratio_lower"] < 1 < own["ratio_upper"]


def test_the_word_death_is_used_only_for_deaths(months, browser):
    """Every sentence that has such a word must be about those who died first, or about being discharged alive."""
    page, run = browser.new_page(), months[1]
    texts = []
    for path in (run / "release" / "report.html", next((run / "restricted" / "hospitals").glob("*.html"))):
        page.goto(path.as_uri())
        page.evaluate("document.querySelectorAll('details').forEach((one) => (one.open = true))")
        texts += re.split(r"\n|(?<=\.) ", page.inner_text("body"))
    allowed = r"died? first|own deaths|rate of deaths|hazard of death has|counts readmissions here|survival (mod|CUSUM)"
    assert [text for text in texts if OF_DEATH.search(text) and not re.search(allowed, text, re.IGNORECASE)] == []


def test_the_pages_curves_are_the_models_incidences(first, browser):
    page, model = browser.new_page(), FrailtyCWM.load(first[0] / "restricted" / "model.json")
    page.goto((first[0] / "release" / "report.html").as_uri())
    page.fill("#regressor-0", "90")
    page.select_option("#regressor-1", "M")
    page.fill("#regressor-2", "3")
    patient = {"age": 90, "sex": "M", "charlson": 3}
    risk, free = model.predict_risk(patient, frailty="average")[0], model.predict_survival(patient, 30)[0, 0]
    drawn = [json.loads(page.get_attribute(line, "data-survival"))[-1] for line in ("#curve", "#competing-curve")]
    assert drawn == pytest.approx([risk, 1 - risk - free], abs=0.01)


def test_the_released_shares_are_cumulative_incidences(first):
    from sksurv.nonparametric import cumulative_incidence_competing_risks

    cohort, shown = table(first[0], "cohort"), table(first[0], "clusters", "release/tables").row(-1, named=True)
    _, curves = cumulative_incidence_competing_risks(cohort["status"].to_numpy(), cohort["time"].to_numpy())
    assert [shown["mortality"], shown["competing_incidence"]] == pytest.approx(curves[1:, -1], abs=0.0015)
    fitted = table(first[0], "curves", "release/tables").select("average_incidence", "average_competing_incidence")
    assert fitted.row(-1) == pytest.approx(curves[1:, -1], abs=0.006)


def test_no_count_of_deaths_is_released_exactly(first):
    exact, shown = table(first[0], "hospitals"), read_rows(first[0] / "release" / "tables" / "hospitals.csv")
    for count, row in zip(exact["competing_events"], shown, strict=True):
        value = 0 if row["competing_events"] == "<5" else int(row["competing_events"])
        assert value % 5 == 0
        assert abs(value - count) <= 4


def test_a_chart_counts_each_readmission_on_its_own_day(first):
    cohort = table(first[0], "cohort").filter(status=1)
    days = cohort.select("hospital", pl.col("discharge_date") + pl.duration(days="time")).rows()
    assert set(table(first[0], "signals")["group", "date"].rows()) <= set(days)


def test_the_changes_follow_each_episode_through_a_rolling_window(months):
    before, after = (table(run, "cohort") for run in months)
    keys = ["patient_id", "index_date"]
    assert after["patient_id"].is_duplicated().any()
    assert after["index_date"].min() == date(2024, 9, 1)
    stayed = after.join(before, on=keys, suffix="_before")
    counts = dict(table(months[1], "changes").group_by(pl.format("{} {}", "change", "reason")).len().rows())
    assert counts["left before_window"] == before.filter(pl.col("index_date") < date(2024, 9, 1)).height
    assert counts["event new"] == stayed.filter(status=1, status_before=0).height
    assert not {"event late", "no_event corrected", "joined late_record", "left no_record"} & set(counts)
    assert not re.search(r"\bdied\b", cli("diff", *months).out)


def test_the_attrition_counts_people_and_then_episodes(months):
    exact, shown = (table(months[1], "attrition", folder)["patients"] for folder in ("restricted", "release/tables"))
    assert exact[2] > exact[1]
    assert shown.to_list() == pytest.approx(exact.to_list(), abs=15)


def test_a_run_of_readmission_can_be_recomputed(months):
    assert cli("verify", months[1], "--recompute").status == 0


@pytest.mark.parametrize("deaths", [1, 2, 3, 7])
def test_the_curves_tell_only_the_rounded_count_of_competing_events(deaths, tmp_path):
    """The deaths all come before anything else, so their hazard is their share of the patients."""
    dies = pl.row_index() < deaths
    patients = two_kinds(n=300).with_columns(
        status=pl.when(dies).then(2).otherwise("status"), time=pl.when(dies).then(0.5).otherwise("time")
    )
    study = table_study(tmp_path, patients, "clusters = 1\nsensitivity = false")
    study.write_text(study.read_text().replace("[model]", "competing = 2\n[model]"))
    release = publish(study) / "release"
    shown = int(read_rows(release / "tables" / "clusters.csv")[0]["competing_events"].replace("<5", "0"))
    assert 300 * table(release, "curves", "tables")["competing_cumulative"].max() == pytest.approx(shown, abs=0.2)


def test_a_change_of_outcome_is_not_read_as_a_change_of_patients(tmp_path):
    patients = two_kinds(n=300).with_columns(patient_id=pl.row_index())
    study = table_study(tmp_path, patients, "clusters = 1\nsensitivity = false")
    publish(study)
    study.write_text(study.read_text().replace("[model]", 'outcome = "readmission"\n[model]'))
    assert "The last run counted another outcome" in (publish(study) / "release" / "report.html").read_text()


@pytest.mark.parametrize(("deaths", "is_shown"), [(0, False), (3, False), (15, True)])
def test_a_coefficient_does_not_give_a_levels_few_competing_events(deaths, is_shown, tmp_path):
    dies = pl.int_range(pl.len()).over("treated") < pl.when(treated=1).then(deaths).otherwise(60)
    patients = two_kinds().with_columns(status=pl.when(dies).then(2).otherwise("status"))
    study = table_study(tmp_path, patients, "clusters = 1\nsensitivity = false")
    study.write_text(study.read_text().replace("[model]", "competing = 2\n[model]"))
    release = publish(study) / "release"
    explorer = json.loads(re.search(r'id="model">(.*?)</script>', (release / "report.html").read_text())[1])
    assert (explorer["clusters"][0]["competing"]["coefficients"] != [0]) == is_shown
    share = table(release, "curves", "tables")["average_competing_incidence"][-1]
    assert share == pytest.approx((60 + deaths) / 600, abs=0.04)


def test_a_signal_that_creeps_forward_with_the_window_is_announced_again(tmp_path):
    told, news = {}, []
    run = mock.Mock(write_json=lambda _, record: told.update(record), newest_with=lambda _: (told and tmp_path) or None)
    with mock.patch.object(follow_hospitals, "read_json", lambda *_: told):
        for month in (1, 4, 7, 10):
            signals = pl.DataFrame({"group": "Oak", "date": [date(2026, month, 1)]})
            through = date(2026, 1, 20) if month == 1 else date(2026, 12, month)
            news += follow_hospitals._with_news(run, mock.Mock(hospital_codes={}), signals, through)["new"].to_list()
    assert news == [True, False, True, False]
