"""Episodes, the hospital that is charged, and the facts about each index stay."""

from datetime import date, timedelta

import numpy as np
import plain_episodes as plain
import pytest
from reading import built, built_table
from support import CASES, write_study

FAULTS = CASES / "faults"
DAY_0 = date(2024, 3, 1)
RULES = 'preset = "ami"\nmin_hospital_patients = 1\ndata_through = 2024-12-31\n'
SHOCK = 'exclude = [{{ label = "Shock", codes = {{ icd10 = ["R57"] }}, where = "{}" }}]'


def on(days):
    return "" if days is None else str(DAY_0 + timedelta(int(days)))


def stay(hospital, first, last, codes="I21.0", transfer=0, non_acute=0):
    row = {"hospital_id": hospital, "admission_date": on(first), "discharge_date": on(last)}
    row |= {f"dx{place}": code for place, code in enumerate([*codes.split(), "", "", ""][:4], 1)}
    return row | {"transfer": str(transfer), "non_acute": str(non_acute)}


def study(folder, stays, rules="", people=None):
    """From each patient's stays, which are numbered in the order given."""
    rows = [row | {"patient_id": who} for who, own in stays.items() for row in own]
    usual = {"sex": "F", "birth_date": "1950-03-02", "death_date": "", "exit_date": ""}
    tables = {
        "patients": [{"patient_id": who} | usual | (people or {}).get(who, {}) for who in stays],
        "admissions": [{"admission_id": number} | row for number, row in enumerate(rows, 1)],
    }
    return write_study(folder, tables, 'code_system = "icd10"', RULES + rules)


def facts(reading, column):
    return dict(reading.cohort.index_stays.select("patient_id", column).rows())


def charges(reading):
    return {row["patient_id"]: (row["hospital"], row["index_date"]) for row in reading.rows}


def random_stays(rng):
    """Stays so crowded that many are nested, tied, open, or a day apart."""
    stays, names = {}, iter(rng.permutation(10_000))
    for number in range(500):
        stays[f"p{number}"] = own = []
        for _ in range(rng.integers(1, 7)):
            first = rng.integers(12)
            last = None if rng.random() < 0.1 else first + rng.choice([0, 0, 1, 1, 2, 7])
            flags = (rng.random(2) < [0.25, 0.1]).astype(int)
            row = stay(str(rng.choice([*"AABC"])), first, last, rng.choice(["I21.0", "I20.0"]), *flags)
            own.append(row | {"admission_id": str(next(names))})
    return stays


def plain_facts(own, gap, washout):
    """For a study whose window is days 2 to 9. A patient who is not in the cohort has none."""
    episodes = plain.episodes(own, gap)
    matching = [(row, episode) for episode in episodes for row in episode if row["dx1"] == "I21.0"]
    for row, episode in matching:
        first, too_late = plain.charged(row, episode)
        washed_out = any(0 < (plain.begins(row) - plain.begins(other)).days <= washout for other, _ in matching)
        if washed_out or not on(2) <= first["admission_date"] <= on(9):
            continue
        hospital, index = first["hospital_id"], plain.begins(first)
        onward = [one["hospital_id"] for one in episode[episode.index(first) :] if one["hospital_id"] != hospital]
        is_open = any(not one["discharge_date"] for one in episode)
        found = {
            "hospital": hospital,
            "index_date": index,
            "admission_id": first["admission_id"],
            "no_history": not any(plain.begins(one) < index and one not in episode for one in own),
            "transferred_to": onward[0] if onward else None,
            "transferred_out": bool(onward) or first["transfer"] == "1",
            "length_of_stay": None if is_open else (max(map(plain.ends, episode)) - index).days,
        }
        return None if too_late else found
    return None


@pytest.mark.parametrize("gap", [0, 1, 3])
def test_the_episodes_agree_with_plain_python(gap, tmp_path):
    stays, expected = random_stays(np.random.default_rng(gap)), set()
    for own in stays.values():
        if any((row["dx1"], row["non_acute"]) == ("I21.0", "0") for row in own):
            for episode in plain.episodes(own, gap):
                last = plain.last_stay(episode)
                end = plain.ends(last) if all(row["discharge_date"] for row in episode) else None
                expected.add((tuple(row["admission_id"] for row in episode), last["admission_id"], end))
    query = """SELECT list(admission_id ORDER BY stay_order), last_admission_id, episodes.end_date
        FROM episodes JOIN episode_stays USING (episode_id) GROUP BY ALL"""
    found = built_table(study(tmp_path, stays, f"transfer_gap_days = {gap}"), query)
    assert {(tuple(names), last, end) for names, last, end in found} == expected


@pytest.mark.parametrize(("gap", "washout"), [(0, 0), (1, 365), (3, 2)])
def test_the_charged_stays_agree_with_plain_python(gap, washout, tmp_path):
    stays = random_stays(np.random.default_rng(10 + gap))
    rules = f"transfer_gap_days = {gap}\nindex = {{ washout_days = {washout}, from = {on(2)}, to = {on(9)} }}"
    cohort = built(study(tmp_path, stays, rules)).cohort
    expected = {who: found for who, own in stays.items() if (found := plain_facts(own, gap, washout))}
    rows = cohort.patients.hstack(cohort.index_stays.drop("patient_id")).rows(named=True)
    columns = next(iter(expected.values()))
    assert {row["patient_id"]: {name: row[name] for name in columns} for row in rows} == expected
    assert cohort.index_stays["patient_id"].equals(cohort.patients["patient_id"])


def test_the_spoke_is_charged_whatever_its_diagnosis():
    assert charges(built(FAULTS / "transfers" / "study.toml")) == {
        **dict.fromkeys(("same_code", "spoke_angina", "spoke_shock"), ("SPOKE", "2024-03-01")),
        "via_er": ("HUB", "2024-03-02"),
        "alive": ("SPOKE", "2024-03-02"),
    }


def test_an_exclusion_does_not_depend_on_which_spell_has_the_lower_id():
    assert len(built(FAULTS / "same-day-spells" / "study.toml").rows) == 442


def test_a_transfer_on_the_third_day_leaves_the_cohort(tmp_path):
    stays = {f"day_{days}": [stay("A", 0, days, "I20.0"), stay("B", days, 9)] for days in (2, 3)}
    reading = built(study(tmp_path, stays))
    assert charges(reading) == {"day_2": ("A", on(0))}
    assert reading.cohort.passed_over["patient_id", "step"].rows() == [("day_3", "not_transferred_in")]


def test_an_episode_that_began_in_the_same_hospital_keeps_the_matching_stays_date(tmp_path):
    stays = {"p": [stay("A", 0, 5, "I20.0"), stay("A", 5, 9)]}
    assert charges(built(study(tmp_path, stays))) == {"p": ("A", on(5))}


def test_a_return_on_the_next_day_continues_an_episode_only_after_a_transfer(tmp_path):
    stays = {
        "home": [stay("A", 0, 2), stay("A", 3, 9)],
        "flagged": [stay("A", 0, 2, transfer=1), stay("A", 3, 9)],
        "elsewhere": [stay("A", 0, 2), stay("B", 3, 9)],
        "too_late": [stay("A", 0, 2, transfer=1), stay("B", 4, 9)],
    }
    assert facts(built(study(tmp_path, stays)), "length_of_stay") == {
        "home": 2,
        "flagged": 9,
        "elsewhere": 9,
        "too_late": 2,
    }


def test_of_two_stays_within_one_day_the_one_that_ended_in_a_transfer_is_charged(tmp_path):
    reading = built(study(tmp_path, {"p": [stay("B", 0, 0), stay("A", 0, 0, transfer=1)]}))
    assert charges(reading) == {"p": ("A", on(0))}
    assert "tied_index_stays" not in reading.messages


MOVED = [stay("A", 0, 2, "I20.0 E11.9"), stay("B", 2, 9, "I21.0 J44.1")]


@pytest.mark.parametrize(("death", "outcome"), [(30, ("30", "1")), (31, ("30", "0"))])
def test_follow_up_runs_from_the_first_hospitals_admission(death, outcome, tmp_path):
    (row,) = built(study(tmp_path, {"p": MOVED}, people={"p": {"death_date": on(death)}})).rows
    assert (row["time"], row["status"]) == outcome


def test_age_is_taken_before_a_birthday_during_the_transfer(tmp_path):
    assert built(study(tmp_path, {"p": MOVED})).by_patient("age") == {"p": "73"}


@pytest.mark.parametrize(("window", "patients"), [(f"index.to = {on(0)}", 1), (f"index.from = {on(1)}", 0)])
def test_a_transfer_across_the_end_of_a_window_belongs_to_the_earlier_window(window, patients, tmp_path):
    assert len(built(study(tmp_path, {"p": MOVED}, window)).rows) == patients


@pytest.mark.parametrize(("rules", "score"), [("", "0"), ("scores_include_index = true", "2")])
def test_the_episodes_stays_are_the_index_stay_and_not_its_history(rules, score, tmp_path):
    stays = {"moved": MOVED, "stayed": [row | {"hospital_id": "A"} for row in MOVED]}
    assert built(study(tmp_path, stays, rules)).by_patient("charlson") == {"moved": score, "stayed": score}


@pytest.mark.parametrize(("where", "kept"), [("index", {"later", "earlier"}), ("history", {"first", "later"})])
def test_an_exclusion_reads_the_episode_up_to_the_matching_stays_day(where, kept, tmp_path):
    stays = {
        "first": [stay("A", 0, 1, "R57.0"), stay("B", 1, 9)],
        "later": [stay("A", 0, 1), stay("B", 1, 9, "R57.0")],
        "earlier": [stay("A", -5, -1, "R57.0"), stay("A", 0, 9)],
    }
    assert set(charges(built(study(tmp_path, stays, SHOCK.format(where))))) == kept


def test_a_stay_of_the_same_episode_is_no_reinfection(tmp_path):
    stays = {"moved": MOVED, "again": [stay("A", 0, 1), stay("A", 2, 9)]}
    assert set(charges(built(study(tmp_path, stays, "index.reinfection_days = 2")))) == {"moved"}


def test_a_non_acute_stay_is_history_and_nothing_else(tmp_path):
    stays = {"p": [stay("R", -9, 0, "I21.0", non_acute=1), stay("A", 0, 5), stay("R", 5, 20, non_acute=1)]}
    reading = built(study(tmp_path, stays))
    assert charges(reading) == {"p": ("A", on(0))}
    assert reading.by_patient("charlson") == {"p": "1"}
    assert reading.cohort.index_stays.select("no_history", "transferred_out", "length_of_stay").row(0) == (0, 0, 5)


def test_the_facts_of_a_transferred_patient(tmp_path):
    stays = {"p": [stay("A", 0, 1, "I20.0"), stay("B", 1, 4, "I21.0 E11.9 I10 E119"), stay("C", 4, 6)]}
    assert built(study(tmp_path, stays)).cohort.index_stays.rows(named=True) == [
        {
            "patient_id": "p",
            "admission_id": "1",
            "secondary_diagnoses": 2,
            "no_history": 1,
            "transferred_to": "B",
            "transferred_out": 1,
            "length_of_stay": 6,
            "not_followed": 0,
        }
    ]


def test_a_patient_is_not_followed_who_left_alive_before_follow_up_ended(tmp_path):
    people = {
        "day_29": {"exit_date": on(29)},
        "day_30": {"exit_date": on(30)},
        "died": {"exit_date": on(9), "death_date": on(9)},
    }
    reading = built(study(tmp_path, {who: [stay("A", 0, 5)] for who in people}, people=people))
    assert facts(reading, "not_followed") == {"day_29": 1, "day_30": 0, "died": 0}


@pytest.mark.parametrize(
    ("lines", "absent"),
    [
        ('index.transfers = "exclude"', {"transferred_to", "transferred_out"}),
        ("[extract.tables.patients]\nexit_date = false", {"not_followed"}),
        ("[extract.tables.admissions]\ndischarge_date = false", {"length_of_stay"}),
    ],
)
def test_a_fact_that_cannot_be_known_has_no_column(lines, absent, tmp_path):
    every, fewer = (built(study(tmp_path, {"p": [stay("A", 0, 5)]}, rules)).cohort for rules in ("", lines))
    assert set(every.index_stays.columns) - set(fewer.index_stays.columns) == absent
