"""An attacker with an integer solver gets everything that is shown, and must not fix any small count."""

import re
from collections import defaultdict
from functools import cache
from itertools import product

import numpy as np
import polars as pl
import pytest
from attacker import bounds, caseload_system, fixed_small
from hypothesis import given, settings
from hypothesis import strategies as st

from frailmix.model.comparison import Comparison
from frailmix.report.disclosure import DisclosureControl, pseudonyms
from frailmix.report.release import attrition_table
from frailmix.report.tables.hospital_release import _expected_range

CONTROL = DisclosureControl(5)
counts = st.one_of(st.integers(0, 6), st.integers(0, 40))


@settings(max_examples=150)
@given(
    st.lists(st.tuples(counts, counts), min_size=1, max_size=5).filter(lambda caseloads: sum(map(sum, caseloads)) >= 10)
)
@pytest.mark.slow
def test_no_hospitals_patients_deaths_or_survivors_can_be_worked_out(caseloads):
    deaths, patients = [caseload[0] for caseload in caseloads], [sum(caseload) for caseload in caseloads]
    shown = CONTROL.caseloads(patients, deaths)
    assert all(
        n.low <= a <= n.high and d.low <= b <= d.high for (n, d), a, b in zip(shown, patients, deaths, strict=True)
    )
    labels = [(n.label, d.label) for n, d in shown]
    assert (
        fixed_small(
            *caseload_system(
                labels, str(sum(patients)), CONTROL.deaths(sum(patients), sum(deaths)).label, patients, deaths
            )
        )
        == []
    )


@settings(max_examples=150)
@given(st.lists(counts, min_size=2, max_size=5).filter(lambda parts: sum(parts) >= 10))
def test_no_part_of_a_published_total_can_be_worked_out(parts):
    shown, identity = CONTROL.parts(parts), np.eye(len(parts))
    known = [(row, *bounds(count.label)) for row, count in zip(identity, shown, strict=True)]
    assert fixed_small([*known, (np.ones(len(parts)), sum(parts), sum(parts))], identity, np.array(parts)) == []
    assert [count.exact for count in shown].count(False) <= sum(0 < part < 5 for part in parts) + 1 or shown[
        0
    ].label == "withheld"


@given(st.lists(counts, min_size=1, max_size=6))
def test_no_small_step_of_the_attrition_can_be_worked_out(removed):
    truth = np.array([*removed, 100])
    left = np.triu(np.ones((len(truth), len(truth)), dtype=int))
    table = attrition_table(pl.DataFrame({"step": ["step"] * len(truth), "patients": left @ truth}), CONTROL)
    known = [(row, *bounds(label)) for row, label in zip(left, table["patients"], strict=True)]
    known += [(row, *bounds(label)) for row, label in zip(np.eye(len(truth)), table["removed"][1:], strict=False)]
    assert fixed_small(known, np.eye(len(truth)), truth) == []
    assert table["patients"][-1] == "100"


def test_the_attacker_does_break_plain_suppression():
    assert fixed_small(*caseload_system([("<5", "<5"), ("20", "10")], "23", "12", [3, 20], [2, 10]))


@pytest.mark.parametrize(
    ("threshold", "labels"), [(5, ["0", "<5", "<5", "5", "9"]), (10, ["0", "<10", "<10", "<10", "<10"])]
)
def test_a_small_count_is_never_shown_as_zero(threshold, labels):
    assert [DisclosureControl(threshold).count(count).label for count in (0, 1, 4, 5, 9)] == labels


def test_pseudonyms_last_and_hide_the_order_of_names():
    names = [f"H{number:02}" for number in range(30)]
    key = pseudonyms(names, {}, b"secret")
    assert list(key) != names
    assert key != pseudonyms(names, {}, b"other")
    assert all(re.fullmatch(r"Site \d{3}", alias) for alias in key.values())
    assert pseudonyms(["new", *names[5:]], key, b"other") == key | {"new": "Site 031"}


@pytest.mark.parametrize("most", [4, 14, 39])
def test_a_verdict_and_the_funnels_limits_cannot_fix_the_deaths_at_the_top_of_their_range(most):
    comparison = Comparison([], None, False, False, 0.1, 2.0, 0.01, 0.05 / 32, 0.05 / 32, [])
    expected, deaths = np.arange(0.55, 110, 0.1), np.arange(most - 4, most + 1)
    limits = comparison.limits(expected).drop("expected").to_numpy() * expected[:, None]

    def fixed(shown):
        """Whether some published range and verdict go with the top count and no other."""
        possible = defaultdict(set)
        for (one, own), count in product(zip(expected, limits, strict=True), deaths):
            possible[shown(round(one)), tuple(count > own)].add(count)
        return {most} in possible.values()

    assert fixed(lambda whole: whole)
    assert not fixed(cache(lambda whole: _expected_range(whole, most, comparison)))
