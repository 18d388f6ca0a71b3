"""The cautions, and the measures of each hospital's records. No table here comes from a model that frailmix fits."""

import numpy as np
import polars as pl
import pytest
import record_scenarios as scenarios
from polars.testing import assert_frame_equal
from record_scenarios import ADJUST, Region
from support import fit

from frailmix import ModelError, compare_hospitals

pytestmark = pytest.mark.filterwarnings("ignore::frailmix.FitWarning")

ROW = pl.int_range(pl.len())
LARGEST = 11


def region(ratio=1.0):
    """Twelve hospitals. The largest has this hazard ratio, and is among the four that a scenario changes."""
    found = Region(np.random.default_rng(3), hospitals=12, patients=14_000)
    found.hospitals = np.array([0, 1, 2, 3, 4, 5, 6, 9, 7, 8, 10, LARGEST])
    found.ratios[LARGEST] = ratio
    return found


def compared(table, **options):
    return compare_hospitals(table, **{"adjust": ADJUST, "comorbidity": "score"} | options)


def cautions(found):
    return {int(name): kinds for name, kinds in found.hospitals.drop_nulls("caution")["group", "caution"].rows()}


def largest(table):
    return table.filter(group=str(LARGEST)).row(0, named=True)


def with_depth(ratio, own, others):
    drawn = region(ratio)
    return drawn.table(np.where(drawn.hospital == LARGEST, own, others))


def test_a_worse_hospital_with_sound_records_has_no_caution():
    found = compared(region(1.5).table())
    assert (largest(found.hospitals)["flag"], cautions(found)) == ("higher", {})


@pytest.fixture(scope="module")
def shallow():
    return compared(with_depth(1, 0.15, 0.85))


def test_a_shallow_coder_is_flagged_only_with_a_caution(shallow):
    assert (largest(shallow.hospitals)["flag"], cautions(shallow)) == ("higher", {LARGEST: "coding"})


def test_the_comorbidity_ratio_is_the_depth_over_the_peers(shallow):
    assert largest(shallow.records)["comorbidity_ratio"] == pytest.approx(0.15 / 0.85, abs=0.03)


def test_the_verdict_without_the_doubtful_column_is_that_of_a_fit_without_it(shallow):
    plain = largest(compared(with_depth(1, 0.15, 0.85), adjust=ADJUST[:-1], comorbidity=[]).hospitals)
    own = largest(shallow.records)
    assert (own["doubtful_columns"], own["flag_without"], plain["flag"]) == ("score", "none", "none")
    assert own["ratio_without"] == pytest.approx(plain["ratio"], rel=1e-6)


def test_the_summary_lists_a_cautioned_hospital_apart(shallow):
    assert "No group without a caution is flagged" in repr(shallow)
    assert "Check the records first" in repr(shallow)


def test_a_worse_hospital_cannot_hide_behind_deep_coding():
    own = largest(compared(with_depth(1.3, 1, 0.45)).records)
    assert (own["caution"], own["flag_without"]) == ("coding", "higher")


@pytest.mark.parametrize(("depth", "expected"), [(0.8, {}), (0.7, {LARGEST: "coding"})])
def test_coding_is_out_of_line_below_three_quarters_of_the_median(depth, expected):
    drawn = Region(np.random.default_rng(3), hospitals=12, patients=14_000, comorbidity_sd=0)
    assert cautions(compared(drawn.table(np.where(drawn.hospital == LARGEST, depth, 1)))) == expected


def test_patients_who_truly_differ_in_comorbidity_seldom_give_a_caution():
    found = compared(Region(np.random.default_rng(3), patients=14_000, comorbidity_sd=0.3).table())
    assert (~found.records["comorbidity_ratio"].is_between(0.75, 4 / 3)).sum() >= 6
    assert len(cautions(found)) <= 1


def test_coding_that_cannot_be_checked_says_so():
    found = compared(with_depth(1, 0.15, 0.85), comorbidity=None)
    assert (cautions(found), "The depth of coding was not checked" in repr(found)) == ({}, True)


def test_a_column_named_like_a_score_is_checked_without_being_listed():
    table = with_depth(1, 0.15, 0.85).rename({"score": "Charlson"})
    assert cautions(compare_hospitals(table, adjust="age,Charlson")) == {LARGEST: "coding"}


def test_comorbidity_must_be_among_the_adjusted_columns():
    with pytest.raises(ModelError, match="comorbidity lists 'score'"):
        compared(region().table(), adjust="age")


@pytest.fixture(scope="module")
def blanks():
    return scenarios.missing_in_worse(region(1.5)).table


def test_a_worse_hospital_cannot_hide_behind_blanks(blanks):
    found = compared(blanks)
    assert (largest(found.hospitals)["flag"], cautions(found)) == ("higher", {LARGEST: "missing"})


def test_the_shares_of_blanks_are_those_of_the_table(blanks):
    own, records = blanks.filter(hospital=LARGEST), largest(compared(blanks).records)
    assert records["patients"] == own.height
    assert records["missing_among_patients"] == pytest.approx(own["severity"].is_null().mean())
    assert records["missing_among_events"] == pytest.approx(own.filter(status=1)["severity"].is_null().mean())


def test_a_blank_earns_no_risk(blanks):
    """Every blank here is a death's, so a term for "missing" would raise the expected deaths by a quarter."""
    filled = blanks.with_columns(pl.col("severity").fill_null(strategy="mean"))
    with_blanks, with_means = (largest(compared(table).hospitals)["expected"] for table in (blanks, filled))
    assert with_blanks == pytest.approx(with_means, rel=0.01)


@pytest.mark.parametrize("clusters", [1, 2])
def test_the_mixture_drops_incomplete_rows_while_its_verdicts_keep_them(blanks, clusters):
    table = blanks.gather_every(4).with_columns(age=pl.col("age") + 60 * (pl.col("age") > 72))
    options = {"adjust": ADJUST, "comorbidity": "score", "horizon": 30}
    model = fit(table, continuous="age,severity", clusters=clusters, baseline="weibull", starts=1, **options)
    assert model.assignments_.height == table.drop_nulls().height
    assert_frame_equal(model.hospitals_, compare_hospitals(table, **options).hospitals, rel_tol=1e-8)


@pytest.mark.parametrize(("every", "expected"), [(25, {}), (12, {LARGEST: "missing"})])
def test_blanks_are_out_of_line_beyond_five_points(every, expected):
    blank = (pl.col("hospital") == LARGEST) & (ROW.over("hospital", "status") % every == 0)
    assert cautions(compared(region().table().with_columns(pl.when(~blank).then("age")))) == expected


def test_a_hospital_cannot_hide_its_deaths_by_leaving_the_outcome_blank():
    blank = (pl.col("hospital") == LARGEST) & (pl.col("status") == 1) & (ROW % 2 == 0)
    assert cautions(compared(region(1.5).table().with_columns(pl.when(~blank).then("status")))) == {LARGEST: "missing"}


@pytest.mark.parametrize(
    ("scenario", "kind"),
    [(scenarios.marked_non_residents, "follow_up"), (scenarios.own_category, "case_mix")],
)
def test_exactly_the_affected_hospitals_get_the_caution(scenario, kind):
    draw = scenario(region(1.5))
    assert cautions(compared(draw.table, **draw.options)) == dict.fromkeys(draw.affected, kind)


def test_a_hub_that_is_charged_with_transfers_gets_a_caution():
    table = region().table().with_columns(transferred_in=(pl.col("hospital") == LARGEST) & (ROW % 8 == 0))
    assert cautions(compared(table)) == {LARGEST: "transfers"}


def test_deaths_after_discharge_are_missed_without_a_column_that_says_so():
    lost = (pl.col("hospital") == LARGEST) & (pl.col("time") > 8) & (ROW % 3 > 0)
    table = (
        region().table().with_columns(time=pl.when(lost).then(30).otherwise("time"), status=pl.col("status") * ~lost)
    )
    assert cautions(compared(table)) == {LARGEST: "follow_up"}


@pytest.mark.parametrize(("censoring", "expected"), [("discharge", {LARGEST: "length_of_stay"}), ("independent", {})])
def test_short_stays_matter_only_where_deaths_after_discharge_are_unknown(censoring, expected):
    stay = pl.when(hospital=LARGEST).then(5 + ROW % 5).otherwise(10 + ROW % 9)
    table = region().table().with_columns(length_of_stay=stay)
    if censoring == "discharge":
        table = table.with_columns(time=pl.min_horizontal("time", stay), status=pl.col("time") <= stay)
    assert cautions(compared(table, censoring=censoring)) == expected


@pytest.mark.parametrize(("stay", "warned"), [(30, True), (10, False)])
def test_a_source_with_no_deaths_after_discharge_is_warned_of(stay, warned):
    warnings = compared(region().table().with_columns(length_of_stay=pl.col("time").clip(upper_bound=stay))).warnings
    assert any("Almost none of the deaths come after discharge" in text for text in warnings) == warned


def test_transfers_in_are_counted_from_the_senders_rows():
    sent = (pl.col("hospital") == 0) & (ROW % 2 == 0)
    table = region().table().with_columns(transferred_to=pl.when(sent).then(LARGEST))
    own = largest(compared(table).records)
    assert own["transferred_in"] == pytest.approx(table["transferred_to"].count() / own["patients"])


def test_a_record_column_with_other_values_is_warned_of():
    warnings = compared(region().table().with_columns(transferred_in=pl.lit("from home"))).warnings
    assert any("'transferred_in' should hold only 0 and 1" in text for text in warnings)


def test_many_flags_come_with_a_warning():
    drawn = region()
    drawn.ratios[1::2] = 2
    assert any("The hospitals differ widely" in text for text in compared(drawn.table()).warnings)
