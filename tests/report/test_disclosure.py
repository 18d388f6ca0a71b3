"""Rounding: it stays near the truth, and no change in what is shown reveals one patient's outcome."""

import hmac
import re
from collections import defaultdict
from datetime import date
from itertools import combinations, pairwise, product

import numpy as np
import polars as pl
import pytest
from attacker import fate, growing_study, possible_deaths
from support import ROOT, publish, read_rows

from frailmix.model.hospitals.comparison import Comparison
from frailmix.report.disclosure import DisclosureControl, Rounding, patient_keys, pseudonyms
from frailmix.report.release import UNITS_OF_RECORDS, attrition_table
from frailmix.report.tables.rounded_counts import rounded_counts, shown_ratios
from frailmix.validation.rules import RULES

CONTROL = DisclosureControl(5)
COMPARISON = Comparison([], None, False, False, 0.1, 2.0, 0.01, 0.05 / 32, 0.05 / 32, np.linspace(0, 1, 241).tolist())


def truths_by_label(control, show):
    found = defaultdict(set)
    for count in range(8 * control.step):
        for secret in range(80):
            found[show(Rounding(control, count, secret), count)].add(count)
    return found


@pytest.mark.parametrize("threshold", [3, 5, 10])
def test_a_count_is_a_multiple_within_its_stated_range_and_neighbours_overlap(threshold):
    control = DisclosureControl(threshold)
    found = truths_by_label(control, lambda among, count: among.count("deaths", count))
    assert all(shown.value % max(threshold, 5) == 0 and shown.low <= min(true) for shown, true in found.items())
    assert all(max(true) <= shown.high for shown, true in found.items())
    assert min(found).label == f"<{control.step}"
    assert max(found[min(found)]) < control.step
    assert all(len(found[one] & found[other]) >= 2 for one, other in pairwise(sorted(found)[:-1]))


def test_nothing_is_said_of_few_patients_fates_or_of_few_changes():
    assert min(truths_by_label(CONTROL, lambda among, _: among.deaths(0) is not None)[True]) >= 5
    changes = truths_by_label(CONTROL, lambda among, count: among.change("died", count))
    assert min(min(true) for label, true in changes.items() if label != "<10") >= 5
    assert max(changes["<10"]) == 9
    bins = truths_by_label(CONTROL, lambda among, count: among.at_least("bin", count))
    assert all(shown <= min(true) for shown, true in bins.items())


def test_the_same_patients_give_the_same_number_in_any_order_and_other_patients_another():
    records = pl.DataFrame(
        {"admitted": date(2020, 3, 1), "time": np.arange(60.0), "event": [0, 1] * 30, "competing": 0}
    )

    def draw(patients, secret=b"ours"):
        return CONTROL.among(patient_keys(patients, secret)).secret

    assert draw(records.reverse()) == draw(records)
    assert draw(records.with_columns(time=pl.col("time") + 100 * (1 - pl.col("event")))) == draw(records)
    assert draw(records.with_columns(pl.col("event").reverse())) != draw(records)
    assert draw(records.with_columns(competing=pl.col("time") == 0)) != draw(records)
    assert draw(records[1:]) != draw(records)
    assert draw(records, b"theirs") != draw(records)


def test_a_patients_key_depends_on_no_librarys_version():
    records = pl.DataFrame({"admitted": [date(2020, 3, 1), None], "time": [2.5, 30.0], "event": [1, 0], "competing": 0})
    by_hand = [hmac.digest(b"ours", text, "sha256")[:8] for text in (b"2020-03-01 2500000", b" ")]
    assert patient_keys(records, b"ours").to_list() == list(map(int.from_bytes, by_hand))


def test_the_attrition_adds_up_and_shows_no_small_step():
    exact = pl.DataFrame({"step": list("abcd"), "patients": [1000, 500, 499, 499]})
    for secret in range(20):
        table = attrition_table(exact, Rounding(CONTROL, 499, secret))
        left, removed = table["patients"].cast(int), table["removed"].replace("<5", "0").cast(int)
        assert (-left.diff()).to_list() == removed.to_list()
        assert set(table["removed"][2:]) <= {"<5", "5"}
        assert abs(left[-1] - 499) <= 4


def shown(patients, deaths, expected, rng):
    rows = [
        (Rounding(CONTROL, n, int(rng.integers(2**62))), d, e)
        for n, d, e in zip(patients, deaths, expected, strict=True)
    ]
    counts = rounded_counts(rows, CONTROL)
    estimates = COMPARISON.estimates(counts["discounted_deaths"].to_numpy(), counts["discounted_expected"].to_numpy())
    return shown_ratios(counts.hstack(estimates)).select("deaths", "expected", *estimates.columns)


def test_no_rise_or_fall_of_any_count_or_ratio_goes_with_one_fate_alone():
    """A survivor adds to the expected deaths, and an early death to the observed ones."""
    rng, size = np.random.default_rng(0), 3000
    patients, deaths, died = rng.integers(50, 90, size), rng.integers(15, 45, size), rng.integers(2, size=size)
    expected = deaths * rng.uniform(0.7, 1.3, size)
    later = deaths + died, expected + np.where(died, 0.05, 0.7)

    def share_dead(before, after):
        moves = np.sign((after.cast(float) - before.cast(float)).to_numpy())
        return [died[column == sign].mean() for column in moves.T for sign in (-1, 1)]

    assert set(share_dead(*(COMPARISON.estimates(*one).select("ratio") for one in ((deaths, expected), later)))) == {
        0,
        1,
    }
    shares = share_dead(shown(patients, deaths, expected, rng), shown(patients + 1, *later, rng))
    assert 0.2 < min(shares) < max(shares) < 0.8


@pytest.mark.parametrize(("expected", "ratio"), [(5.3, 1), (12.5, 2), (40.2, 1), (40.2, 0.5)])
def test_intervals_from_rounded_counts_still_cover_the_true_ratio(expected, ratio):
    rng = np.random.default_rng(0)
    table = shown([200] * 3000, rng.poisson(expected * ratio, 3000), [expected] * 3000, rng)
    assert 0.935 < ((table["ratio_lower"] <= ratio) & (ratio <= table["ratio_upper"])).mean() < 0.995


def fates_found(folders, fates, reach):
    """From any two releases of the series: the hospital of each new patient whose fate can be told, and that fate."""
    possible = [possible_deaths(folder, reach) for folder in folders]
    return {
        (group, found)
        for one, other in combinations(range(len(folders)), 2)
        for group in fates[other].keys() - fates[one].keys()
        if (found := fate(possible[one][group], possible[other][group])) is not None
    }


@pytest.mark.slow
def test_no_two_releases_of_a_series_give_a_patients_fate_away_as_those_of_0_3_did(tmp_path):
    runs, fates = [], []
    for month in range(4):
        study, truth = growing_study(tmp_path, month)
        runs.append(publish(study))
        fates.append(truth)
    old = fates_found(sorted((ROOT / "tests" / "stored" / "releases-0.3").iterdir()), fates, reach=0)
    assert old <= fates[-1].items()
    assert len(old) >= 8
    assert fates_found([run / "release" / "tables" for run in runs], fates, reach=4) == set()

    untouched = [read_rows(run / "release" / "tables" / "hospitals.csv")[-1] for run in runs[:3]]
    assert len({(row["group"], row["patients"], row["events"]) for row in untouched}) == 1
    # Rounding cannot hide four patients from a comparison of the fitted models, so the office is told.
    assert runs[0].name in (runs[1] / "before_releasing.txt").read_text()
    assert not (runs[0] / "before_releasing.txt").exists()
    assert "Fewer than" not in (runs[1] / "release" / "report.html").read_text(encoding="utf-8")


def test_pseudonyms_last_and_hide_the_order_of_names():
    names = [f"H{number:02}" for number in range(30)]
    key = pseudonyms(names, {}, b"secret")
    assert list(key) != names
    assert key != pseudonyms(names, {}, b"other")
    assert all(re.fullmatch(r"Site \d{3}", alias) for alias in key.values())
    assert pseudonyms(["new", *names[5:]], key, b"other") == key | {"new": "Site 031"}


def test_every_rule_counts_in_a_unit_that_the_release_knows():
    """A count of records must be rounded, so a new unit needs a decision."""
    exact = {"files", "months", "hospitals", "checks", "conditions"}
    assert {rule.unit for rule in RULES.values()} == exact | set(UNITS_OF_RECORDS)


@pytest.mark.parametrize("threshold", [5, 10])
def test_deaths_are_never_shown_as_all_of_the_patients(threshold):
    control, labels = DisclosureControl(threshold), defaultdict(list)
    for size in range(4 * threshold):
        for deaths, secret in product(range(size + 1), range(9)):
            among = Rounding(control, size, secret)
            if shown := among.deaths(deaths):
                assert (shown.label != among.patients.label, among.share(shown) != 1) == (True, True)
                labels[shown.label].append(deaths)
    above = {int(label[1:]): min(true) for label, true in labels.items() if label.startswith(">")}
    assert above
    assert all(least > bound for bound, least in above.items())


@pytest.mark.parametrize(("flag", "deaths", "expected"), [("higher", 12, 5.0), ("higher", 3, 2.6), ("lower", 3, 10.0)])
def test_the_interval_of_a_flagged_ratio_never_holds_1(flag, deaths, expected):
    counts = rounded_counts(((Rounding(CONTROL, 200, secret), deaths, expected) for secret in range(40)), CONTROL)
    counts = counts.hstack(COMPARISON.estimates(*counts["discounted_deaths", "discounted_expected"].to_numpy().T))
    holds_1 = (pl.col("ratio_lower") <= 1) & (pl.col("ratio_upper") >= 1)
    assert shown_ratios(counts).filter(holds_1).height > 0
    assert shown_ratios(counts.with_columns(flag=pl.lit(flag))).filter(holds_1).is_empty()


def dated_study(folder, deaths, later):
    """Ten hospitals have 10 deaths among 100 patients in each of two years. The first has `deaths` in the first year.

    It also has so many `later` patients, in a third year.
    """
    cells = [(f"H{h}", year, 100, 10) for h in range(10) for year in (2020, 2021)]
    cells = [("H0", 2020, 100, deaths), *cells[1:], ("H0", 2022, later, 0), ("H1", 2022, 50, 0)]
    rows = [
        (
            f"{group} {year} {one}",
            group,
            date(year, 1 + one % 12, 1 + one % 28),
            1 + one % 25 if one < died else 30,
            one < died,
        )
        for group, year, size, died in cells
        for one in range(size)
    ]
    frame = pl.DataFrame(rows, ["patient_id", "hospital", "admitted", "time", "status"], orient="row")
    folder.mkdir(exist_ok=True)
    frame.cast({"status": int}).write_csv(folder / "table.csv")
    model = 'time_unit = "days"\nclusters = 1\nbaseline = "weibull"\nsensitivity = false\njobs = 1'
    table = 'path = "table.csv"\nadmitted = "admitted"'
    (folder / "study.toml").write_text(f'name = "test"\n[table]\n{table}\n[model]\n{model}\n')
    return folder / "study.toml"


def test_the_office_is_warned_when_a_few_late_deaths_flag_a_year(tmp_path):
    runs = [publish(dated_study(tmp_path, deaths, later)) for deaths, later in ((20, 10), (24, 30))]
    flags = [{row["flag"] for row in read_rows(run / "restricted" / "years.csv")} for run in runs]
    assert flags == [{"none"}, {"none", "higher"}]
    assert "changed: H0." in (runs[1] / "before_releasing.txt").read_text()


def test_every_hospital_has_a_row_for_a_period_in_which_it_had_no_patient(tmp_path):
    tables = publish(dated_study(tmp_path, 10, 10)) / "release" / "tables"
    for name in ("hospital_years", "hospital_trends"):
        rows = read_rows(tables / f"{name}.csv")
        assert [row["patients"] for row in rows if row["group"] == "H9" and row["period"].startswith("2022")] == ["<5"]
