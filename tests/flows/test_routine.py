"""What an office does to a study from month to month: new names, new ids, other settings, and tidying of folders."""

import json
import shutil
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from deliveries import Office
from support import cli, publish, read_rows, table_study, two_kinds

from frailmix.audit.store import Store
from frailmix.cohort.synthetic.patient_kinds import CHRONIC
from frailmix.validation.findings import ValidationFailed, judge
from frailmix.validation.losses import Census, losses, table_census
from frailmix.validation.settings import ValidationSettings

pytestmark = pytest.mark.slow

QUICK = "clusters = 1\nsensitivity = false"


def page(run):
    return (run / "release" / "report.html").read_text(encoding="utf-8")


def with_a_worse_hospital(n=900):
    frame = two_kinds(n=n, theta=0).with_row_index("patient_id")
    is_worse = pl.col("hospital") == "H03"
    return frame.with_columns(
        time=pl.when(is_worse).then((pl.col("time") / 8).ceil()).otherwise("time"),
        status=pl.when(is_worse).then(1).otherwise("status"),
    )


def study_of(folder, frame, table="", more=""):
    study = table_study(folder, frame, QUICK, more)
    study.write_text(study.read_text().replace("[model]", f"{table}\n[model]"))
    return study


@pytest.fixture
def first(tmp_path):
    return publish(study_of(tmp_path, with_a_worse_hospital()))


def test_without_any_earlier_counts_a_run_stops_until_that_is_accepted(first, tmp_path):
    shutil.rmtree(first / "restricted")
    study = study_of(tmp_path, with_a_worse_hospital().filter(pl.col("hospital") != "H03"))
    with pytest.raises(
        ValidationFailed, match=f"(?s){first.name}: .* cannot be checked for lost records.*--accept-change"
    ):
        publish(study)
    run = publish(study, accept_change="Checked by hand")
    assert "not checked for drift" in page(run)
    assert "blur_secret.json" in (run / "before_releasing.txt").read_text()


def test_without_the_last_runs_counts_the_ones_before_are_used(first, tmp_path):
    shutil.rmtree(publish(tmp_path / "study.toml") / "restricted")
    with pytest.raises(ValidationFailed, match="H03: a hospital has lost"):
        publish(study_of(tmp_path, with_a_worse_hospital().filter(pl.col("hospital") != "H03")))
    assert f"Those of {first.name} were used instead" in page(publish(study_of(tmp_path, with_a_worse_hospital())))


def with_two_more(folder):
    frame = with_a_worse_hospital()
    return study_of(folder, pl.concat([frame, frame[:2].with_columns(pl.col("patient_id") + 1000)]))


def test_the_litter_of_operating_systems_is_no_tampering(first, tmp_path):
    for name in ("release/.DS_Store", "release/._report.html", "Thumbs.db", "release/tables/~$grid.csv", "desktop.ini"):
        (first / name).touch()
    assert cli("verify", first).status == 0
    assert "Fewer than 5 patients differ" in (publish(with_two_more(tmp_path)) / "before_releasing.txt").read_text()


def test_a_run_that_fails_verification_is_named_before_a_release(first, tmp_path):
    (first / "release" / "notes.txt").touch()
    told = (publish(with_two_more(tmp_path)) / "before_releasing.txt").read_text()
    assert f"could not be compared with those of {first.name}" in told
    assert "could not check whether a few patients have changed a flag" in told


def test_a_backup_that_is_restored_over_newer_runs_shows(first, tmp_path):
    backup = shutil.copytree(first.parent, tmp_path / "backup")
    second = publish(tmp_path / "study.toml")
    shutil.copytree(backup, first.parent, dirs_exist_ok=True)
    for arguments in (["verify", first.parent], ["verify", second], ["runs", first.parent, "--check"]):
        outcome = cli(*arguments)
        assert (outcome.status, f"newest that is not withdrawn is {second.name}" in outcome.err) == (3, True)
    assert cli("verify", publish(tmp_path / "study.toml").parent, "--all").status == 0


def test_a_check_of_a_failing_study_can_be_had_as_json(first):
    Store(first.parent).note_unchanged(Store(first.parent).last_success() - timedelta(1))
    first.rename(first.with_name("2020" + first.name[4:]))
    record = Store(first.parent).failures.write("read_input", "Bad", {})
    outcome = cli("runs", first.parent, "--check", "--json")
    assert (outcome.status, outcome.json["failures"]) == (3, [str(record)])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # from within Apprise
def test_a_withdrawal_is_told_to_those_who_heard_of_the_publication(first, webhook, monkeypatch):
    monkeypatch.setenv("FRAILMIX_NOTIFY_PUBLISHED", webhook.address)
    assert cli("withdraw", first, "--reason", "Two codes were swapped").status == 0
    (told,) = webhook.titled("withdrawn")
    assert first.name in told["message"]
    assert "Two codes were swapped" in told["message"]


def key_of(run):
    return json.loads((run / "restricted" / "pseudonyms.json").read_text())


@pytest.mark.parametrize("new_ids", [False, True])
def test_a_ready_tables_hospital_keeps_its_flag_and_pseudonym_under_a_new_name(new_ids, tmp_path):
    frame = with_a_worse_hospital().with_columns(came=date(2023, 1, 1) + pl.duration(days=pl.col("patient_id") % 400))
    lines = {"table": 'admitted = "came"', "more": "[report]\npseudonyms = true"}
    runs = [publish(study_of(tmp_path, frame, **lines))]
    for name in ("Alba", "Bruma"):
        renamed = frame.with_columns(
            pl.col("hospital").replace("H03", name), pl.col("patient_id") + 1000 * len(runs) * new_ids
        )
        runs.append(publish(study_of(tmp_path, renamed, **lines)))
    changes = cli("diff", runs[0], runs[2], "--json").json
    assert (changes["renamed"], changes["verdicts"]) == (
        [{"before": "H03", "after": "Bruma", "merged": False, "flag": "higher"}],
        [],
    )
    assert key_of(runs[2]) == {name.replace("H03", "Bruma"): site for name, site in key_of(runs[0]).items()}
    assert "Bruma" not in page(runs[2])


def test_a_merger_that_the_study_declares_keeps_the_survivors_pseudonym(tmp_path):
    frame, more = with_a_worse_hospital(), "[report]\npseudonyms = true"
    before = key_of(publish(study_of(tmp_path, frame, more=more)))
    frame = pl.concat([frame, frame[:60].with_columns(pl.col("patient_id") + 1000, hospital=pl.lit("New"))])
    after = key_of(publish(study_of(tmp_path, frame, 'values.hospital = { H01 = "H02" }', more)))
    assert after["H02"] == before["H02"]
    assert after["New"] not in before.values()


def test_a_hospitals_records_under_anothers_name_still_stop_the_run(first, tmp_path):
    with pytest.raises(ValidationFailed, match="H01: a hospital has lost"):
        publish(study_of(tmp_path, with_a_worse_hospital().with_columns(pl.col("hospital").replace("H01", "H02"))))


def test_two_hospitals_that_exchange_names_keep_their_own_flags(tmp_path):
    office = Office(tmp_path)
    office.deliver(date(2025, 4, 30))
    runs, worse, other = [publish(office.study)], office.worse, office.name_of("H05")
    for old, new in ((worse, "_"), (other, worse), ("_", other)):
        office.rename(old, new)
    runs.append(publish(office.study))
    assert {row["group"] for row in read_rows(runs[1] / "restricted" / "hospitals.csv") if row["flag"] != "none"} == {
        other
    }
    assert cli("diff", *runs, "--json").json["verdicts"] == []


def counts(run):
    return [(row["group"], row["patients"], row["events"]) for row in read_rows(run / "release/tables/hospitals.csv")]


def test_twelve_releases_with_new_ids_and_other_regressors_show_the_same_counts(tmp_path):
    frame, shown = two_kinds(n=900, hospitals=24).with_row_index("patient_id"), []
    for month in range(12):
        rows = frame.with_columns(pl.col("patient_id") + 1000 * month).sample(fraction=1, shuffle=True, seed=month)
        study = study_of(tmp_path / str(month // 10), rows)  # the last two are in another folder
        study.write_text(study.read_text().replace('"treated"', '"treated,kind"' if month % 2 else '"treated"'))
        shown.append(counts(publish(study)))
    assert all(one == shown[0] for one in shown)


def turnover(*runs):
    return {(row["change"], row["reason"]) for row in cli("diff", *runs, "--json").json["turnover"]}


def test_a_change_of_settings_is_not_blamed_on_the_records(tmp_path):
    office = Office(tmp_path)
    office.deliver(date(2024, 10, 31))
    runs, text = [publish(office.study)], office.study.read_text()
    for changed in (
        text.replace("index.from", "follow_up_days = 90\nindex.from"),
        text.replace("2023-01-01", "2023-07-01"),
    ):
        office.study.write_text(changed)
        runs.append(publish(office.study))
    assert turnover(runs[0], runs[1]) == {("died", "longer_follow_up")}
    assert turnover(runs[1], runs[0]) == {("alive", "shorter_follow_up")}
    assert "registered late" not in page(runs[1])
    assert "because follow-up is now longer" in page(runs[1])
    assert ("left", "other_rules") in turnover(runs[0], runs[2])
    assert not {reason for _, reason in turnover(runs[2], runs[0])} & {"late_record", "late"}


def test_a_first_run_calls_only_a_recent_signal_new(tmp_path):
    office = Office(tmp_path)
    office.deliver(date(2025, 9, 30))
    run = publish(office.study)
    through = date.fromisoformat(json.loads((run / "restricted" / "input.json").read_text())["data_through"])
    signals = pl.read_csv(run / "restricted" / "signals.csv", try_parse_dates=True)
    assert not signals["new"].all()
    assert signals["new"].to_list() == [(through - day).days < 90 for day in signals["date"]]


def test_the_first_stays_in_icd10_lose_no_earlier_diagnoses(tmp_path):
    """A stay that was open has ended after the change, so the file now has both code systems."""
    office = Office(tmp_path)
    office.study.write_text(office.study.read_text().replace("[cohort]", "icd10_from = 2024-06-01\n[cohort]"))

    def coded(stays, day):
        is_open = pl.col("discharge_date") > day
        stays = stays.filter(pl.col("admission_date") <= day).with_columns(pl.when(~is_open).then("discharge_date"))
        in_icd10 = (pl.col("discharge_date") >= date(2024, 6, 1)).fill_null(False)
        diagnoses = pl.col("^dx.*$")
        recoded = diagnoses.replace_strict(dict(one.codes for one in CHRONIC.values()), default=None)
        return stays.with_columns(pl.when(~in_icd10).then(diagnoses).otherwise(recoded)).with_columns(
            pl.col("dx1").fill_null("I214")
        )

    for day in (date(2024, 5, 31), date(2024, 6, 30)):
        office.deliver(day, admissions=lambda _, day=day: coded(office.records["admissions"], day))
        findings = read_rows(publish(office.study) / "restricted" / "quality.csv")
    assert {row["status"] for row in findings if (row["rule"], row["column"]) == ("lost_months", "codes")} == {"pass"}


def test_a_hospital_that_has_not_delivered_is_named_until_it_has(tmp_path):
    office = Office(tmp_path)
    office.deliver(date(2024, 6, 30))
    publish(office.study)
    late = (pl.col("hospital_id") == "H16") & (pl.col("discharge_date") > date(2024, 6, 30))
    office.deliver(date(2024, 9, 30), admissions=lambda stays: stays.filter(~late))
    warning = f"hardly any records in the last months ({office.name_of('H16')})"
    assert [warning in page(publish(office.study)) for _ in range(2)] == [True, True]
    office.deliver(date(2024, 9, 30))
    assert "hardly any records" not in page(publish(office.study)).partition("Data quality</h2>")[0]


def test_hospitals_that_deliver_by_chance_are_seldom_called_silent():
    rng, warned = np.random.default_rng(0), 0
    sizes = rng.lognormal(size=60)
    for _ in range(40):
        stays = pl.DataFrame({"group": rng.choice(60, 20_000, p=sizes / sizes.sum()).astype(str), "event": 0})
        days = pl.Series(rng.integers(19_000, 19_900, stays.height)).cast(pl.Date)
        census = Census(table_census(stays.with_columns(admitted=days)), {})
        warned += "fail" in judge(losses(census, census, set()), ValidationSettings())["status"]
    assert warned <= 2


def test_a_new_hospital_may_take_a_name_that_another_has_given_up(first, tmp_path):
    frame = with_a_worse_hospital().with_columns(pl.col("hospital").replace("H03", "Alba"))
    second = publish(study_of(tmp_path, frame))
    newcomer = frame[:60].with_columns(pl.col("patient_id") + 1000, hospital=pl.lit("H03"))
    third = publish(study_of(tmp_path, pl.concat([frame, newcomer])))
    assert cli("diff", second, third, "--json").json["renamed"] == []


def large_and_small(ids):
    """Few patients die, so the large hospital has a survivor on every day on which the small one has."""
    rng, hospitals = np.random.default_rng(0), np.repeat(["Large", "Small", "Other"], [2000, 60, 1000])
    frame = two_kinds(n=len(hospitals)).with_columns(hospital=hospitals, status=rng.binomial(1, 0.03, len(hospitals)))
    came = date(2023, 1, 1) + pl.duration(days=pl.Series(rng.integers(200, size=frame.height)))
    return frame.with_columns(patient_id=pl.row_index() + ids, came=came, time=30 - 20 * pl.col("status"))


@pytest.mark.parametrize("ids", [0, 10_000])
def test_a_lost_hospital_is_not_taken_for_one_that_was_renamed(ids, tmp_path):
    first = publish(study_of(tmp_path, large_and_small(0), 'admitted = "came"'))
    renamed = large_and_small(ids).with_columns(pl.col("hospital").replace({"Large": "Trust", "Small": "Clinic"}))
    with pytest.raises(ValidationFailed, match="table, Small: a hospital has lost"):
        publish(study_of(tmp_path, renamed.filter(pl.col("hospital") != "Clinic"), 'admitted = "came"'))
    changes = cli("diff", first, publish(study_of(tmp_path, renamed, 'admitted = "came"')), "--json").json
    assert [(one["before"], one["after"]) for one in changes["renamed"]] == [("Large", "Trust"), ("Small", "Clinic")]


def test_an_absorbed_hospitals_flag_is_told_as_its_own(tmp_path):
    frame, more = with_a_worse_hospital(), "[report]\npseudonyms = true"
    first = publish(study_of(tmp_path, frame, more=more))
    merged, key = publish(study_of(tmp_path, frame, 'values.hospital = { H03 = "H02" }', more)), key_of(first)
    assert f"{key['H03']} is now part of {key['H02']}. In the last run, {key['H03']} was flagged for higher" in page(
        merged
    )
    assert "higher" not in [row["before"] for row in cli("diff", first, merged, "--json").json["verdicts"]]
    assert cli("withdraw", merged, "--reason", "They have not merged").status == 0
    assert key_of(publish(study_of(tmp_path, frame, more=more))) == key


def test_a_hospital_that_takes_a_departed_ones_name_keeps_its_own_pseudonym(tmp_path):
    office, day = Office(tmp_path), date(2024, 6, 30)
    office.study.write_text(office.study.read_text() + "[report]\npseudonyms = true")
    office.deliver(day)
    key, departed, other = key_of(publish(office.study)), office.name_of("H16"), office.name_of("H07")
    office.deliver(day, admissions=lambda stays: stays.filter(pl.col("hospital_id") != "H16"))
    publish(office.study, accept_change="It has left the region")
    office.rename(departed, "Closed")
    office.rename(other, departed)
    later = key_of(publish(office.study))
    assert later[departed] == key[other]
    assert sorted(later.values()) == sorted(key.values())


def test_a_new_name_can_be_declared_after_an_erasure(first, tmp_path):
    assert cli("erase", first, "--reason", "Old").status == 0
    renamed = with_a_worse_hospital().with_columns(pl.col("hospital").replace("H03", "Alba"))
    assert "H03 is now called Alba." in page(publish(study_of(tmp_path, renamed, 'values.hospital = { H03 = "Alba" }')))
