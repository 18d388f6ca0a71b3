"""Dates that are less exact than they look, and births that are known only roughly."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from reading import built, read, read_columns, refusal
from support import EDGE, cli, edge_tables, read_rows, toml, write_study

from frailmix.common.user_errors import InputError
from frailmix.intake.checks.heaped_dates import count_heaped_hospitals, largest_heap

START = date(2020, 1, 1)


def drawn(rng, size, days=730):
    """Draw dates with quiet weekends, busy Mondays and, in some draws, the sharp wave of an epidemic."""
    day = np.arange(days)
    weights = np.array([1.2, 1.1, 1.0, 0.4, 0.3, 1.7, 1.3])[day % 7]  # 1 January 2020 was a Wednesday
    weights *= 1 + rng.choice([0, 20]) * np.exp(-0.5 * ((day - rng.integers(days)) / 12) ** 2)
    return [START + timedelta(int(one)) for one in rng.choice(days, size, p=weights / weights.sum())]


def heap_of(dates):
    return largest_heap(pl.Series("day", dates).value_counts(name="rows").cast({"rows": pl.Int64}))


@pytest.mark.parametrize("days", [45, 200, 730])
def test_weekends_and_epidemics_make_no_heap(days):
    rng = np.random.default_rng(days)
    for size in (30, 300, 3_000, 30_000) * 5:
        heap = heap_of(drawn(rng, size, days))
        assert heap is None or heap.excess < 0.01 * size


def month_end(day):
    return (day.replace(day=28) + timedelta(4)).replace(day=1) - timedelta(1)


@pytest.mark.parametrize(
    ("moved", "size", "share", "day"),
    [
        (month_end, 40, 1, "the last day of a month"),
        (lambda day: day.replace(day=15), 3_000, 0.05, "day 15 of a month"),
        (lambda day: day.replace(day=1), 3_000, 1, "day 1 of a month"),
        (lambda day: day.replace(month=7, day=1), 3_000, 1, "1 July"),
        (lambda day: day.replace(month=12, day=31), 10_000, 0.015, "31 December"),
    ],
)
def test_a_heap_is_named_and_measured(moved, size, share, day):
    dates, heaped = drawn(np.random.default_rng(1), size), round(size * share)
    heap = heap_of([*map(moved, dates[:heaped]), *dates[heaped:]])
    assert heap.day == day
    assert heap.excess == pytest.approx(heaped, rel=0.3)


def region(**moved):
    """Make an extract in which each column has its own random dates, apart from those that are moved."""
    rng = np.random.default_rng(2)
    offsets = {"admission_date": 0, "discharge_date": 800, "exit_date": 1600, "death_date": 2400}
    days = {
        name: [moved.get(name, lambda day: day)(day + timedelta(offsets.get(name, 0))) for day in drawn(rng, 200)]
        for name in (*offsets, "visit_date", "dispensing_date")
    }
    own = {"sex": "F", "birth_date": "1940-01-01", "hospital_id": "A", "dx1": "4280", "atc": "A10BA02"}
    rows = [own | {"patient_id": n, "admission_id": n} | {name: days[name][n] for name in days} for n in range(200)]
    return dict.fromkeys(("patients", "admissions", "er_visits", "dispensings"), rows)


def heaped_columns(reading):
    return reading.findings.filter(rule="heaped_dates", status="fail")["column"].to_list()


@pytest.mark.parametrize(
    "column", ["admission_date", "discharge_date", "visit_date", "dispensing_date", "death_date", "exit_date"]
)
def test_each_date_of_an_extract_is_examined(column, tmp_path):
    assert heaped_columns(read(write_study(tmp_path, region(**{column: month_end})))) == [column]


def test_exits_at_the_end_of_the_data_are_no_heap(tmp_path):
    tables = region(exit_date=lambda day: day if day.year < 2025 else date(2026, 12, 31))
    assert heaped_columns(read(write_study(tmp_path, tables))) == []


@pytest.mark.parametrize("heaped", [None, "came", "left"])
def test_a_ready_tables_dates_are_examined(heaped, tmp_path):
    came = pl.Series("came", drawn(np.random.default_rng(3), 300))
    frame = pl.DataFrame([came, (came + timedelta(40)).alias("left"), pl.Series("status", [1, 0] * 150)])
    frame = frame.with_columns(left=pl.when(status=1).then("left").otherwise(date(2022, 12, 31)))
    frame.with_columns([pl.col(heaped).dt.month_start()] if heaped else []).write_csv(tmp_path / "t.csv")
    kinds = {"came": "date", "time": "number", "status": "event"}
    notes = read_columns(tmp_path / "t.csv", kinds, admitted="came", ended="left").notes
    expected = [f"In column '{heaped}', too many dates fall on day 1 of a month"] if heaped else []
    assert [note.partition(", so")[0] for note in notes] == expected


@pytest.mark.parametrize("written", ["1940-03", "194003", "03/1940"])
def test_a_month_of_birth_is_read_as_its_middle(written, tmp_path):
    tables = edge_tables()
    next(row for row in tables["patients"] if row["patient_id"] == "plain")["birth_date"] = written
    reading = read(write_study(tmp_path, tables), with_records=True)
    assert date(1940, 3, 15) in next(row for row in reading.records["patients"] if row[0] == "plain")
    assert "the 15th is used" in reading.messages


def test_a_day_number_that_looks_like_a_year_stays_a_day_among_others(tmp_path):
    tables = edge_tables()
    for row in tables["patients"]:
        row["birth_date"] = "1950" if row["patient_id"] == "plain" else "-7000"
    reading = read(write_study(tmp_path, tables, 'date_origin = "sas"'), with_records=True)
    assert date(1965, 5, 4) in next(row for row in reading.records["patients"] if row[0] == "plain")


def test_years_of_death_are_not_taken_for_day_numbers(tmp_path):
    tables = edge_tables()
    for row in tables["patients"]:
        row["death_date"] = row["death_date"][:4]
    reading = read(write_study(tmp_path, tables, 'date_origin = "sas"'))
    assert reading.stops
    assert reading.failures["unreadable_date", "patients"]["column"] == "death_date"


def test_a_ready_tables_years_are_not_taken_for_day_numbers(tmp_path):
    (tmp_path / "t.csv").write_text("came,left,status\n2020,2021,1\n")
    kinds, names = {"came": "date", "time": "number", "status": "event"}, {"admitted": "came", "ended": "left"}
    with pytest.raises(InputError, match="column 'came', row 2: the value is not a date"):
        read_columns(tmp_path / "t.csv", kinds, date_origin="sas", **names)
    assert read_columns(tmp_path / "t.csv", kinds, date_origin="2015-01-01", **names).frame["time"].item() == 1


AGES = 'tables.patients.birth_date = false\ntables.admissions.age = "age"'


def with_ages():
    tables = edge_tables()
    births = {row["patient_id"]: row.pop("birth_date") for row in tables["patients"]}
    for row in tables["admissions"]:
        born, came = births[row["patient_id"]], row["admission_date"]
        known = born and born <= came
        row["age"] = f"{int(came[:4]) - int(born[:4]) - (came[5:] < born[5:])}.5" if known else ""
    return tables


def test_ages_on_the_stays_give_the_same_cohort_as_births(tmp_path):
    assert built(write_study(tmp_path, with_ages(), AGES)).rows == read_rows(EDGE / "expected_cohort.csv")


@pytest.mark.parametrize("age", ["999", "90+", "-1"])
def test_an_impossible_age_sets_its_stay_aside(age, tmp_path):
    tables = with_ages()
    tables["admissions"][0]["age"] = age
    assert read(write_study(tmp_path, tables, AGES)).failures["unreadable_age", "admissions"]["failed"] == 1


def test_an_extract_without_births_is_told_of_ages(tmp_path):
    assert "If you hold only ages" in refusal(write_study(tmp_path, with_ages()))
    assert "or an age" in refusal(write_study(tmp_path, with_ages(), "tables.patients.birth_date = false"))


@pytest.mark.parametrize("odd", ["9999", "0"])
def test_one_odd_year_of_birth_does_not_turn_the_others_into_days(odd, tmp_path):
    tables = edge_tables()
    for number, row in enumerate(tables["patients"]):
        row["birth_date"] = odd if number == 0 else str(1930 + number % 5)
    reading = read(write_study(tmp_path, tables, 'date_origin = "sas"'), with_records=True)
    assert {row[2].year for row in reading.records["patients"]} == set(range(1930, 1935))
    assert reading.failures["unreadable_date", "patients"]["failed"] == 1


def test_patients_without_an_age_are_warned_of(tmp_path):
    tables = with_ages()
    for row in tables["admissions"]:
        row["age"] = "" if row["hospital_id"] == tables["admissions"][0]["hospital_id"] else row["age"]
    assert "incomplete_patients" in built(write_study(tmp_path, tables, AGES)).messages


def many_hospitals(seed, hospitals):
    rng = np.random.default_rng(seed)
    frame = pl.DataFrame({"admitted": drawn(rng, size := 400 * hospitals), "time": rng.integers(1, 30, size)})
    ended = pl.col("admitted") + pl.duration(days="time")
    event, group = rng.binomial(1, 0.15, size), rng.integers(hospitals, size=size).astype(str)
    return frame.select("admitted", ended=ended, event=event, group=group)


@pytest.mark.parametrize("seed", range(5))
def test_no_hospital_of_many_has_a_heap_by_chance(seed):
    assert count_heaped_hospitals(many_hospitals(seed, 200)).failed == 0


@pytest.mark.slow
@pytest.mark.parametrize("command", ["fit", "check"])
def test_a_heap_in_one_hospital_is_named_although_the_cohort_hides_it(command, tmp_path):
    moved = pl.when(group="7").then(pl.col("ended").dt.month_end()).otherwise("ended")
    many_hospitals(0, 50).with_columns(ended=moved).write_csv(tmp_path / "t.csv")
    names = {name: name for name in ("admitted", "ended", "event", "group")}
    (tmp_path / "study.toml").write_text(f'name = "a"\ntable = {toml({"path": "t.csv", **names})}')
    options = [*(f"--{name}={name}" for name in names), "--clusters=1", "--baseline=weibull", "--jobs=1"]
    outcome = (
        cli("check", tmp_path) if command == "check" else cli("fit", tmp_path / "t.csv", "--out", tmp_path, *options)
    )
    assert ", 7: many of a hospital's admissions or deaths fall on one day" in outcome.err
