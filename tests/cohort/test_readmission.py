"""The cohort of readmission, every episode of a person, and the rolling window."""

from collections import Counter
from datetime import date, timedelta

import numpy as np
import plain_episodes as plain
import polars as pl
import pytest
from reading import built, refusal
from support import checked, cohort_of, write_study

from frailmix.cohort.settings import Index
from frailmix.flows.study.loading import load_study
from frailmix.validation.last_stays import stays_end

DAY_0 = date(2024, 3, 1)
READMISSION = 'outcome = "readmission"\n'
EVERY = "index = { every_episode = true, washout_days = 0 }\n"


def on(days):
    return "" if days is None else str(DAY_0 + timedelta(int(days)))


def stay(hospital, first, last, code="I21.0", **flags):
    row = {"hospital_id": hospital, "admission_date": on(first), "discharge_date": on(last), "dx1": code, "dx2": ""}
    return row | {name: str(flags.get(name, 0)) for name in ("transfer", "non_acute", "planned", "against_advice")}


def person(death=None, leaves=None):
    return {"sex": "F", "birth_date": "1950-03-02", "death_date": on(death), "exit_date": on(leaves)}


def study(folder, stays, rules=READMISSION, people=None, through=300):
    rows = [row | {"patient_id": who} for who, own in stays.items() for row in own]
    tables = {
        "patients": [{"patient_id": who} | (people or {}).get(who, person()) for who in stays],
        "admissions": [{"admission_id": number} | row for number, row in enumerate(rows, 1)],
    }
    end = "" if through is None else f"data_through = {on(through)}\n"
    return write_study(
        folder, tables, 'code_system = "icd10"', f'preset = "ami"\nmin_hospital_patients = 1\n{end}{rules}'
    )


def outcomes(reading):
    return reading.cohort.patients.select("patient_id", "hospital", "time", "status").rows()


def random_people(rng):
    """Stays so crowded that many are nested, tied, open or a day apart, with deaths and exits among them."""
    stays, people, names = {}, {}, iter(rng.permutation(10_000))
    for number in range(700):
        stays[f"p{number}"] = own = []
        for _ in range(rng.integers(1, 7)):
            first = rng.integers(45)
            last = None if rng.random() < 0.04 else first + rng.choice([0, 0, 1, 1, 2, 7])
            flags = dict(
                zip(
                    ("transfer", "non_acute", "planned", "against_advice"),
                    1 * (rng.random(4) < [0.2, 0.1, 0.3, 0.05]),
                    strict=True,
                )
            )
            row = stay(str(rng.choice([*"AABC"])), first, last, rng.choice(["I21.0", "I20.0"]), **flags)
            own.append(row | {"admission_id": str(next(names))})
        people[f"p{number}"] = person(*(rng.integers(60) if rng.random() < share else None for share in (0.4, 0.15)))
    return stays, people


def plain_index_episodes(own, gap, every_episode):
    """Each index episode in the window of days 3 to 42, with its index date."""
    found = []
    for episode in plain.episodes(own, gap):
        matching = [row for row in episode if row["dx1"] == "I21.0" and row["admission_date"] <= on(40)]
        dates = [plain.charged(row, episode)[0]["admission_date"] for row in matching[: 1 if every_episode else None]]
        found += [(episode, day) for day in dates if on(3) <= day <= on(42)][:1]
    return found if every_episode else found[:1]


@pytest.mark.parametrize(("gap", "every_episode"), [(1, False), (1, True), (0, True), (3, True)])
def test_readmissions_agree_with_plain_python(gap, every_episode, tmp_path):
    stays, people = random_people(np.random.default_rng(gap + 10 * every_episode))
    index = f"washout_days = 0, every_episode = {str(every_episode).lower()}, from = {on(3)}, to = {on(42)}"
    rules = f"{READMISSION}follow_up_days = 10\ntransfer_gap_days = {gap}\nindex = {{ {index} }}"
    path = study(
        tmp_path, stays, f"{rules}\n[validation]\nthresholds = {{ deaths_after_exit = 1 }}", people, through=40
    )
    cohort, expected = built(path).cohort, {}
    for who, own in stays.items():
        for episode, day in plain_index_episodes(own, gap, every_episode):
            is_gone = any("" < people[who][name] < day for name in ("death_date", "exit_date"))
            found = plain.after_discharge(people[who], own, episode, DAY_0 + timedelta(40), 10, gap)
            expected[who, date.fromisoformat(day)] = "consistent" if is_gone else found
    rows = cohort.patients.select("patient_id", "index_date", "hospital", "time", "status").rows()
    left_out = {(who, day): step for who, step, day in cohort.passed_over.rows()}
    assert {row[:2]: row[2:] for row in rows} | left_out == expected
    kinds = Counter(one if isinstance(one, str) else one[2] for one in expected.values())
    assert len(kinds) >= 8


@pytest.mark.parametrize(
    ("later", "dies", "expected"),
    [
        ([stay("A", 5, 9, "J18")], None, ("A", 30, 0)),  # a return on the day of discharge continues the episode
        ([stay("A", 6, 9, "J18")], None, ("A", 1, 1)),
        ([stay("B", 6, 9, "J18")], None, ("B", 30, 0)),  # a transfer
        ([stay("B", 7, None, "J18")], None, ("A", 2, 1)),
        ([stay("B", 35, 36, "J18")], None, ("A", 30, 1)),
        ([stay("B", 36, 37, "J18")], None, ("A", 30, 0)),
        ([stay("A", 10, 11, "J18", planned=1), stay("A", 20, 21, "J18")], 25, ("A", 5, 0)),
        ([stay("A", 10, 10, "J18")], 10, ("A", 5, 1)),
        ([stay("R", 5, 20, non_acute=1)], 12, ("A", 7, 2)),
    ],
)
def test_what_follows_a_discharge_on_day_5(later, dies, expected, tmp_path):
    reading = built(study(tmp_path, {"p": [stay("A", 0, 5), *later]}, people={"p": person(dies)}))
    assert outcomes(reading) == [("p", *expected)]
    assert reading.by_patient("index_date") == {"p": on(0)}


def test_a_late_transfer_stays_and_belongs_to_the_hospital_that_sent_the_patient_home(tmp_path):
    reading = built(study(tmp_path, {"p": [stay("A", 0, 5, "J18"), stay("B", 5, 8), stay("C", 8, 12, "J18")]}))
    assert outcomes(reading) == [("p", "C", 30, 0)]
    assert reading.by_patient("discharge_date") == {"p": on(12)}
    assert reading.cohort.index_stays.select("admission_id", "transferred_in").rows() == [("3", 1)]


def test_each_return_and_death_counts_for_one_episode(tmp_path):
    stays = {"p": [stay("A", 0, 2), stay("A", 6, 8), stay("B", 12, 14)]}
    reading = built(study(tmp_path, stays, READMISSION + EVERY, {"p": person(20)}))
    assert outcomes(reading) == [("p", "A", 4, 1), ("p", "A", 4, 1), ("p", "B", 6, 2)]
    assert dict(reading.cohort.attrition.rows()).items() >= {"index_admission": 1, "episodes": 3}.items()


def test_a_death_counts_for_one_episode_in_a_study_of_deaths(tmp_path):
    stays = {"p": [stay("A", day, day + 1) for day in (0, 29, 31, 50)]}
    reading = built(study(tmp_path, stays, EVERY, {"p": person(55)}))
    assert outcomes(reading) == [("p", "A", 30, 0), ("p", "A", 24, 1)]
    assert reading.cohort.passed_over["step"].to_list() == ["not_already_followed"] * 2


def test_each_episode_has_its_own_history(tmp_path):
    stays = {"p": [stay("A", 0, 2), stay("A", 50, 52, "C34.9"), stay("A", 100, 102)]}
    assert built(study(tmp_path, stays, EVERY)).cohort.patients["charlson"].to_list() == [0, 3]


@pytest.mark.parametrize("outcome", ["death", "readmission"])
def test_a_window_has_the_same_episodes_alone_and_inside_a_longer_study(outcome, tmp_path):
    stays, people = random_people(np.random.default_rng(5))

    def cohort(window):
        rules = (
            f'outcome = "{outcome}"\nfollow_up_days = 10\nindex = {{ every_episode = true, washout_days = 2{window} }}'
        )
        rules += "\n[validation]\nthresholds = { deaths_after_exit = 1 }"
        return built(study(tmp_path, stays, rules, people)).cohort.patients

    inside = cohort("").filter(pl.col("index_date").is_between(DAY_0 + timedelta(15), DAY_0 + timedelta(30)))
    assert inside.height > 100
    assert cohort(f", from = {on(15)}, to = {on(30)}").equals(inside)


@pytest.mark.parametrize(
    ("through", "first"),
    [
        (date(2026, 9, 30), date(2023, 10, 1)),
        (date(2028, 2, 28), date(2025, 3, 1)),
        (date(2027, 2, 28), date(2024, 3, 1)),
    ],
)
def test_the_first_day_of_three_years(through, first):
    assert Index(codes={"icd10": ["I21"]}, years=3).first_day(through) == first


def test_a_rolling_window_ends_with_the_data(tmp_path):
    stays = {"too old": [stay("A", 35, 37)], "first day": [stay("A", 36, 38)], "too new": [stay("A", 401, 402)]}
    assert list(built(study(tmp_path, stays, "index.years = 1", through=400)).by_patient("time")) == ["first day"]


def test_years_cannot_stand_beside_a_fixed_day(tmp_path):
    path = study(tmp_path, {"p": [stay("A", 0, 1)]}, f"index = {{ years = 1, from = {on(0)} }}")
    assert "years sets a window that moves" in refusal(path)


def test_the_papers_own_rules_give_way(tmp_path):
    index = load_study(
        write_study(
            tmp_path, cohort=f"preset = 'hf-covid'\n{READMISSION}index = {{ years = 2, every_episode = false }}"
        )
    ).cohort.event
    assert (index.first, index.last, index.reinfection_days, index.transfers) == (None, None, None, "keep")


def two_years_of_stays(last_discharge):
    """Two stays begin on each day, and one of them lasts 12 days. The file has those that had ended."""
    every = {f"p{day}-{days}": (day, day + days) for day in range(-500, 200) for days in (2, 12)}
    return {who: [stay("A", *span)] for who, span in every.items() if span[1] <= last_discharge}


@pytest.mark.parametrize("through", [100, 180, None])
def test_follow_up_ends_where_the_longer_stays_are_still_missing(through, tmp_path):
    outcome, rows = cohort_of(study(tmp_path, two_years_of_stays(100), through=through))
    assert max(
        date.fromisoformat(row["discharge_date"]) + timedelta(int(row["time"])) for row in rows
    ) == DAY_0 + timedelta(88)
    assert "A stay reaches the extract only at discharge" in outcome.err


def test_follow_up_is_whole_if_the_stays_run_on_past_the_stated_end(tmp_path):
    outcome, rows = cohort_of(study(tmp_path, two_years_of_stays(100), through=88))
    assert max(row["discharge_date"] for row in rows) == on(87)
    assert "only at discharge" not in outcome.err


def test_stays_that_only_become_rare_give_a_warning(tmp_path):
    stays = two_years_of_stays(100) | {f"late{day}": [stay("A", day, day + 1)] for day in range(110, 180, 6)}
    assert ("stays_stop_early", "admissions") in checked(study(tmp_path, stays, through=180))


def test_a_few_late_rows_do_not_hide_the_end_of_the_stays(tmp_path):
    stays = two_years_of_stays(100) | {f"late{day}": [stay("A", day, day + 1)] for day in (110, 120, 125)}
    assert "Follow-up ends 42 days before" in cohort_of(study(tmp_path, stays, through=130))[0].err


def test_an_extract_that_is_too_small_to_show_its_end_says_so(tmp_path):
    assert "too few stays to show where they end" in cohort_of(study(tmp_path, {"p": [stay("A", 0, 1)]}))[0].err


def test_a_hospital_whose_last_months_are_missing_is_warned_of_in_the_first_run(tmp_path):
    stays = two_years_of_stays(100) | {f"b{day}": [stay("B", day, day + 1)] for day in range(-500, 20)}
    assert checked(study(tmp_path, stays, through=100))["silent_hospitals", "admissions"]["failed"] == 1


def test_a_mistyped_year_does_not_hide_the_end_of_the_stays():
    days = [DAY_0 + timedelta(day) for day in (*range(400), 9000)]
    end = stays_end(pl.DataFrame({"column": "discharge_date", "day": days, "rows": 3}), lambda _: 10)
    assert end == (days[399], days[389], True)


def test_an_extract_without_planned_stays_gives_any_readmission(tmp_path):
    stays = {
        "p": [{key: value for key, value in stay("A", day, day + 1).items() if key != "planned"} for day in (0, 9)]
    }
    outcome, rows = cohort_of(study(tmp_path, stays))
    assert "so the outcome is any readmission" in outcome.err
    assert rows[0]["status"] == "1"


def test_a_return_of_unknown_kind_counts_with_a_warning(tmp_path):
    reading = built(study(tmp_path, {"p": [stay("A", 0, 1), stay("A", 9, 10, planned="")]}))
    assert outcomes(reading) == [("p", "A", 8, 1)]
    assert reading.failures["blank_planned", "admissions"]["status"] == "fail"


def in_layout(folder, layout, tables):
    rules = 'preset = "ami"\nmin_hospital_patients = 1\ndata_through = 2024-12-31\n' + READMISSION
    reading = built(write_study(folder, tables, f'layout = "{layout}"', rules))
    return reading.by_patient("status"), reading.cohort.passed_over["patient_id", "step"].rows()


def test_the_sdo_tells_planned_returns_and_leaving_against_advice(tmp_path):
    def row(who, day, kind, mode=2):
        return {
            "identificativoPaziente": who,
            "codiceIstitutoDiCura": "030901",
            "progressivoSDO": f"{who}{day}",
            "sesso": 2,
            "dataNascita": "1950-03-02",
            "dataRicovero": on(day),
            "dataDimissioneMorte": on(day + 2),
            "tipoRicovero": kind,
            "modalitaDimissione": mode,
            "diagnosiPrincipaleDimissione": "41071",
            "diagnosiSecondariaDimissione1": "",
        }

    rows = [row(who, day, kind) for who in "1234" for day, kind in ((0, 2), (10, who))] + [row("5", 0, 2, mode=5)]
    assert in_layout(tmp_path, "sdo", {"sdo": rows}) == (
        {"1": "0", "2": "1", "3": "1", "4": "0"},
        [("5", "not_against_advice")],
    )


def test_a_death_in_hospital_is_no_discharge_although_the_registry_dates_it_later(tmp_path):
    stays = {"died": [stay("A", 0, 5) | {"died": "1"}], "went home": [stay("A", 0, 5) | {"died": "0"}]}
    path = study(tmp_path, stays, people=dict.fromkeys(stays, person(6)))
    path.write_text(path.read_text() + '[extract.tables.admissions]\ndied = "died"')
    assert outcomes(built(path)) == [("went home", "A", 1, 2)]


def test_omop_tells_planned_returns_and_leaving_against_advice(tmp_path):
    visits = [("1", 0, 0, 0), ("1", 10, 4314435, 0), ("2", 0, 0, 0), ("2", 10, 4079617, 0), ("3", 0, 0, 4021968)]
    ids = [{"visit_occurrence_id": number, "person_id": visit[0]} for number, visit in enumerate(visits)]
    tables = {
        "person": [{"person_id": who, "gender_concept_id": 8532, "birth_datetime": "1950-03-02"} for who in "1234"],
        "death": [{"person_id": "4", "death_date": on(100)}],
        "visit_occurrence": [
            own
            | {"visit_concept_id": 9201, "care_site_id": 7, "visit_start_date": on(day), "visit_end_date": on(day + 2)}
            | {"visit_source_concept_id": kind, "discharged_to_concept_id": mode}
            for own, (_, day, kind, mode) in zip(ids, visits, strict=True)
        ],
        "condition_occurrence": [
            own | {"condition_source_value": "410.71", "condition_status_concept_id": 32902} for own in ids
        ],
    }
    assert in_layout(tmp_path, "omop", tables) == ({"1": "0", "2": "1"}, [("3", "not_against_advice")])


def test_every_stay_of_the_mimic_demo(public_data, tmp_path):
    index = "codes = { icd9cm = ['001-999', 'V01-V91'] }, position = 'any', every_episode = true"
    rules = f"{READMISSION}follow_up_days = 30\nmin_hospital_patients = 1\nindex = {{ {index} }}"
    source = f"path = '{public_data / 'mimic3_demo'}'"
    outcome, rows = cohort_of(write_study(tmp_path, None, 'layout = "mimic3"', rules, source=source))
    assert outcome.status == 0, outcome.err
    assert (len(rows), Counter(row["status"] for row in rows)) == (89, {"1": 11, "2": 9, "0": 69})
