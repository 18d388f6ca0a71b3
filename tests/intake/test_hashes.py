"""The quick tests on ids, which must never pass what an exact one would fail."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import assert_edge_cohort, read
from support import edge_tables, write_rows, write_study

from frailmix.intake.staging import extract_table
from frailmix.intake.staging.hashes import HashSet, repeats

# Small numbers share their top bits, so they all compete for one slot.
numbers = st.lists(st.integers(0, 12) | st.integers(0, 2**64 - 1), max_size=40)


def array(values):
    return np.array(values, dtype=np.uint64)


@given(numbers, numbers)
def test_a_hash_set_agrees_with_pythons(members, others):
    found = HashSet(array(members))
    assert found.has_all(array(members))
    assert [found.has_all(array([one])) for one in others] == [one in members for one in others]
    assert found.has_all(array(members * 2000 + others)) == (set(others) <= set(members))
    assert repeats(array(members)) == len(members) - len(set(members))


@pytest.mark.parametrize("position", [0, 6, 7, 50, 99])
@pytest.mark.slow
def test_one_unknown_patient_is_found_in_any_chunk(position, tmp_path, monkeypatch):
    monkeypatch.setattr(extract_table, "_HASHED_AT_ONCE", 7)
    tables = {name: rows for name, rows in edge_tables().items() if name in ("patients", "admissions")}
    tables["admissions"][position]["patient_id"] = "nobody"
    study = write_study(tmp_path, tables)
    path = tmp_path / "extract" / "admissions.csv"
    header, *lines = path.read_text().splitlines()
    # Empty rows have numbers too, which pushes the last rows past the count of filled ones.
    path.write_text("\n".join([header, *[",,,"] * 9, *lines]))
    reading = read(study)
    assert not reading.stops
    assert reading.extract.rejected.select("rule", "row").rows() == [("unknown_patient", position + 11)]


@pytest.mark.parametrize("trouble", ["none", "empty rows", "a padded id", "an unknown patient", "repeated patients"])
def test_the_cohorts_drugs_are_found_wherever_their_rows_are(trouble, tmp_path, monkeypatch):
    monkeypatch.setattr(extract_table, "_HASHED_AT_ONCE", 2)
    tables = edge_tables()
    drugs = tables.pop("dispensings")
    if trouble == "a padded id":
        drugs = [row | {"patient_id": f" {row['patient_id']}"} for row in drugs]
    elif trouble == "repeated patients":
        tables["patients"] *= 2
    elif trouble != "none":
        idle = dict.fromkeys(drugs[0], "") if trouble == "empty rows" else drugs[0] | {"patient_id": "nobody"}
        drugs = [row for own in drugs for row in (idle, own, own)]
    study = write_study(tmp_path, tables, more="[validation]\nmax_set_aside = 0.5")
    write_rows(tmp_path / "extract" / "dispensings" / "a.csv", drugs[:3])
    write_rows(tmp_path / "extract" / "dispensings" / "b.csv", drugs[3:])
    assert_edge_cohort(study)
