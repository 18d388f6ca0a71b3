"""A value must be read for what it means: one name as one, a code as a code, a blank as a blank, a death as a death."""

import numpy as np
import polars as pl
import pytest
from reading import assert_edge_cohort, built, read, read_columns, refusal
from support import cli, edge_tables, fit, publish, read_rows, table_study, two_kinds, write_study
from writers import typed

from frailmix.common.user_errors import InputError

QUICK = {"clusters": 1, "baseline": "weibull", "frailty": "none"}
CERTAIN = [("1001", "1001.0"), ("1001", "1001,00"), ("San Luca", " San\u00a0 Luca\u200b"), ("Città", "Citta\u0300")]
DOUBTFUL = [
    ("Alba", "ALBA"),
    ("0301", "301"),
    ("Osp", "Osp."),
    ("S. Anna", "S.Anna"),
    ("Città", "Citta"),
    ("1001", "1,001"),
]


def read_cells(tmp_path, cells, kind, **settings):
    pl.DataFrame({"x": cells, "other": 1}).write_csv(tmp_path / "t.csv")
    return read_columns(tmp_path / "t.csv", {"x": kind}, **settings)


@pytest.mark.parametrize("kind", ["hospital", "level"])
def test_a_tables_names_are_merged_where_certain_and_else_refused(kind, tmp_path):
    for one, other in CERTAIN:
        assert read_cells(tmp_path, [one, other, "z"], kind).frame["x"].to_list() == [one, one, "z"]
    for one, other in DOUBTFUL:
        with pytest.raises(InputError, match=f"row 3: the .* '{one}' and '{other}' differ only"):
            read_cells(tmp_path, [one, other, "z"], kind)
    apart = ["1.5", "15", "H1", "H01", "1.1", "1.10", "A+", "A-"]
    assert read_cells(tmp_path, apart, kind).frame["x"].to_list() == apart


def with_hospitals(pairs):
    tables = edge_tables()
    first = tables["admissions"][0]
    tables["admissions"] += [
        first | {"admission_id": f"X{n}", "patient_id": "out_no_covid", "hospital_id": name}
        for n, name in enumerate(name for pair in pairs for name in pair)
    ]
    return tables


def test_an_extracts_hospitals_likewise(tmp_path):
    tables = with_hospitals(CERTAIN)
    for row in tables["admissions"][:100:2]:
        row["hospital_id"] += ".0"
    assert_edge_cohort(write_study(tmp_path, tables))
    message = refusal(write_study(tmp_path, with_hospitals(DOUBTFUL[:5])))
    assert all(f"'{name}'" in message for pair in DOUBTFUL[:5] for name in pair)


def test_the_library_warns_of_both():
    frame = two_kinds().with_columns(
        pl.col("hospital").replace({"H01": "1001", "H02": "1001.0"}),
        smoker=pl.when(pl.col("score") > 20).then(pl.lit("Yes")).otherwise("smoker"),
    )
    warnings = "\n".join(fit(frame, regressors="smoker", **QUICK).warnings_)
    assert "In 'hospital', '1001' and '1001.0' were fitted as different values" in warnings
    assert "In 'smoker', 'Yes' and 'yes' were fitted as different values" in warnings


@pytest.mark.parametrize(
    ("values", "settings", "expected", "warned"),
    [
        (["01", "08", "26"], {}, ["01", "08", "26"], True),
        (["01", "08", "26"], {"quantities": "x"}, [1, 8, 26], False),
        (["1", "8", "26"], {}, [1, 8, 26], False),
        (["1", "8.0", "26"], {"codes": "X"}, ["1", "8", "26"], False),
        (["99,90", "1", "2,5"], {"missing": {"x": [99.9]}}, [None, 1, 2.5], False),
        (["1,000", "1", "2.5"], {"missing": {"x": [1]}}, [1000, None, 2.5], False),
        (["00", "01"], {}, [0, 1], False),
        ([f"{age:03}" for age in range(60, 101)], {}, list(range(60, 101)), True),
        (
            ["72,5", "> 89", "999,0", "-9"],
            {"values": {"x": {"> 89": 91.5}}, "missing": {"x": [999, -9]}},
            [72.5, 91.5, None, None],
            False,
        ),
    ],
)
def test_codes_and_quantities(values, settings, expected, warned, tmp_path):
    table = read_cells(tmp_path, values, "any", **settings)
    assert (table.frame["x"].to_list(), bool(table.notes)) == (expected, warned)


@pytest.mark.parametrize(
    ("values", "recoding"), [(["1", "2"], {"1": 0, "2": 1}), (["Home", "EXPIRED"], {"Expired": 1, "*": 0})]
)
def test_events_are_recoded(values, recoding, tmp_path):
    assert read_cells(tmp_path, values, "event", values={"x": recoding}).frame["x"].to_list() == [0, 1]


@pytest.mark.parametrize(
    ("values", "settings", "message"),
    [
        (["a", "#REF!"], {}, "row 3: the cell holds a formula error"),
        (["1", "2", "> 89"], {"values": {"x": {"> 89": "old"}}}, "row 4: the value is not a number"),
        (["a", "#REF!"], {"values": {"x": {"*": 0}}}, "row 3: the cell holds a formula error"),
        (["1"], {"missing": {"y": [9]}}, "there is no column 'y'"),
    ],
)
def test_what_is_refused(values, settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_cells(tmp_path, values, "any", **settings)


def test_one_bad_date_does_not_make_the_others_numbers(tmp_path):
    with pytest.raises(InputError, match="row 4: the value is not a date"):
        read_cells(tmp_path, ["13032020", "01032020", "31022020"], "date")
    assert read_cells(tmp_path, ["1", "35", "400"], "date").frame["x"].to_list() == [1, 35, 400]


def test_an_infinite_number_is_no_blank(tmp_path):
    pl.DataFrame({"x": [1.0, float("nan"), float("inf")]}).write_parquet(tmp_path / "t.parquet")
    with pytest.raises(InputError, match="row 3: the value is not a number"):
        read_columns(tmp_path / "t.parquet", {"x": "number"})


@pytest.mark.parametrize(
    ("usual", "odd", "warned"),
    [
        (range(40, 99), 999, True),
        (range(40, 99), -1, True),
        (range(2), 9, True),
        (range(30), -9, True),
        (range(40, 98), 99, False),
        (range(0, 5), -1, False),
        (range(100, 800), 999, False),
    ],
)
def test_customary_missing_codes_are_warned_of_where_they_stand_apart(usual, odd, warned):
    values = np.append(np.resize(usual[::-1], 590), [odd] * 10)
    model = fit(two_kinds().with_columns(x=values), regressors="x", **QUICK)
    assert any(f"'x' holds {odd}," in text and "(10 rows)" in text for text in model.warnings_) == warned


@pytest.mark.parametrize(
    ("levels", "written"),
    [
        (["true", "false", "unknown"], ["true", "false", "TRUE"]),
        (["01", "1.50", "NA"], ["01", "1.50", "NA"]),
        ([True, False], ["true", "0", "1.0"]),
    ],
)
def test_predict_takes_a_fitted_level_whatever_else_the_file_holds(levels, written, tmp_path):
    frame = two_kinds().with_columns(x=pl.Series(levels * (600 // len(levels))))
    model = fit(frame, regressors="x", categorical="x", **QUICK)
    model.save(tmp_path / "model.json")
    expected = model.predict_survival(frame.drop("hospital")[: len(levels)], [30], frailty="marginal")
    meant = {"TRUE": 0, "0": 1, "1.0": 0}
    for position, text in enumerate(written):
        (tmp_path / "new.csv").write_text(f"x\n{text}\n")
        (row,) = cli("predict", tmp_path / "model.json", tmp_path / "new.csv", "--times=30", "--json").json[
            "predictions"
        ]
        assert row["survival_30"] == pytest.approx(np.asarray(expected)[meant.get(text, position), -1])


@pytest.mark.slow
def test_a_study_recodes_its_table_and_predict_says_so(tmp_path):
    frame = two_kinds()
    coded = frame.with_columns(pl.col("status", "treated") + 1)
    study = table_study(tmp_path, coded, "clusters = 1\nsensitivity = false")
    recodings = "values = { status = { 1 = 0, 2 = 1 }, treated = { 1 = 0, 2 = 1 } }"
    study.write_text(study.read_text().replace("[model]", f"{recodings}\n[model]"))
    run = publish(study)
    assert [int(row["status"]) for row in read_rows(run / "restricted" / "cohort.csv")] == frame["status"].to_list()
    assert "The study recoded 'treated'" in cli("predict", run, tmp_path / "table.csv").err
    recoded = cli("predict", run, tmp_path / "table.csv", "--recode", "treated=1:0,2:1")
    assert recoded.out == cli("predict", run, run / "restricted" / "cohort.csv").out
    assert "recoded" not in recoded.err


@pytest.mark.slow
def test_a_null_date_far_down_a_file_is_a_missing_value(tmp_path):
    tables = edge_tables()
    stays = typed(tables.pop("admissions"))
    filler = pl.select(admission_id=pl.format("F{}", pl.int_range(25_000))).join(
        stays[:1].drop("admission_id"), how="cross"
    )
    filler = filler.with_columns(pl.when(pl.int_range(25_000) < 24_000).then("admission_date"))
    study = write_study(tmp_path, tables)
    pl.concat([stays, filler], how="diagonal").write_parquet(tmp_path / "extract" / "admissions.parquet")
    reading = read(study)
    rule = reading.failures["missing_value", "admissions"]
    assert (reading.stops, rule["failed"], rule["first"]) == (
        True,
        1000,
        "admissions.parquet, column 'admission_date', row 24101",
    )


@pytest.mark.slow
def test_an_exit_censors_and_the_deaths_that_it_hides_are_counted(tmp_path):
    tables = edge_tables()
    assert "deaths_after_exit: 1 of 4 deaths" in assert_edge_cohort(write_study(tmp_path, tables)).messages
    for row in tables["patients"]:
        row["exit_date"] = "2020-03-15"
    assert "deaths_after_exit: 3 of 4 deaths" in built(write_study(tmp_path, tables), stops=True).messages


@pytest.mark.slow
def test_a_patient_flagged_dead_on_no_date_is_set_aside(tmp_path):
    tables = edge_tables()
    for row in tables["patients"]:
        row["deceased"] = int(bool(row["death_date"]) or row["patient_id"] == "plain")
    mapping = 'tables.patients.died = "deceased"'
    reading = built(write_study(tmp_path, tables, mapping, more="[validation]\nmax_set_aside = 0.2"))
    assert (len(reading.rows), "undated_death: 1 of 7" in reading.messages) == (29, True)
