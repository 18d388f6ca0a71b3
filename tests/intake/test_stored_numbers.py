"""What a column's own type and format show: digits that were lost, and numbers that are or are not dates."""

import re
import sqlite3
from contextlib import closing
from datetime import date, datetime

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from reading import opened, read_columns, refusal
from support import CASES, cli, edge_tables, fit, two_kinds, write_study
from writers import FILE_WRITERS, typed

from frailmix.common.user_errors import InputError
from frailmix.intake.formats.statistics import quick_rows, reader

ROUNDED = "row 2: the column is stored as a number that is exact only below"


@pytest.mark.parametrize("kind", ["hospital", "code", "date", "id"])
@pytest.mark.parametrize(
    ("ending", "dtype", "limit"),
    [
        (".parquet", pl.Float32, 2**24),
        (".arrow", pl.Float32, 2**24),
        (".parquet", pl.Float64, 2**53),
        (".sav", pl.Float64, 2**53),
        (".xpt", pl.Float64, 2**53),
    ],
)
def test_a_float_is_refused_from_the_first_number_that_it_may_have_rounded(kind, ending, dtype, limit, tmp_path):
    FILE_WRITERS[ending](pl.DataFrame({"x": [limit - 1, limit]}, {"x": dtype}), path := tmp_path / f"t{ending}")
    with pytest.raises(InputError, match=f"{ROUNDED} {limit:,}"):
        read_columns(path, {"x": kind})


def test_a_large_quantity_and_a_missing_id_may_be_floats(tmp_path):
    frame = pl.DataFrame({"cost": [3e7, 1.0], "x": [7.0, float("nan")]}).cast(pl.Float32)
    frame.write_parquet(path := tmp_path / "t.parquet")
    assert read_columns(path, {"cost": "any", "x": "hospital"}).frame.rows() == [(3e7, "7"), (1, None)]


@pytest.mark.parametrize(("dtype", "is_warned"), [(pl.Float32, True), (pl.Float64, False)])
def test_the_library_warns_of_hospitals_in_a_short_float(dtype, is_warned):
    frame = two_kinds().with_columns(hospital=(pl.col("hospital").str.slice(1).cast(int) + 30901000).cast(dtype))
    warnings = fit(frame, clusters=1, baseline="weibull", frailty="none").warnings_
    assert any("may have become one" in str(warning) for warning in warnings) == is_warned


def test_a_spreadsheet_keeps_fifteen_digits(tmp_path):
    FILE_WRITERS[".xlsx"](pl.DataFrame({"x": [10**15]}), path := tmp_path / "t.xlsx")
    with pytest.raises(InputError, match=ROUNDED):
        read_columns(path, {"x": "hospital"})


def test_a_hospital_code_that_was_written_with_an_exponent(tmp_path):
    (path := tmp_path / "t.csv").write_text("x\n3.09E+07\n")
    with pytest.raises(InputError, match=r"row 2: the code has been rounded to '3.09E\+07'"):
        read_columns(path, {"x": "hospital"})


@pytest.mark.parametrize("column", ["admission_id", "hospital_id", "discharge_date"])
def test_an_extracts_floats_likewise(column, tmp_path):
    tables = edge_tables()
    stays = typed(tables.pop("admissions")).with_columns((pl.row_index() + 20200301).cast(pl.Float32).alias(column))
    study = write_study(tmp_path, tables)
    stays.write_parquet(tmp_path / "extract" / "admissions.parquet")
    assert f"column '{column}', row 1: the column is stored as a number that is exact only" in refusal(study)


@pytest.mark.parametrize(("system", "limit"), [("duckdb", 2**24), ("sqlite", 2**53)])
def test_a_databases_floats_likewise(system, limit, tmp_path):
    with closing({"duckdb": duckdb, "sqlite": sqlite3}[system].connect(tmp_path / "office.db")) as connection:
        connection.execute("CREATE TABLE t (time INT, status INT, hospital REAL)")
        connection.execute(f"INSERT INTO t VALUES (1, 1, {limit - 1}), (2, 1, {limit})")
        connection.commit()
    (tmp_path / "study.toml").write_text(f'name = "a"\n[table]\nurl = "{system}:///office.db"\ndb_table = "t"')
    assert f"{ROUNDED} {limit:,}" in cli("check", tmp_path).err


def test_a_number_that_sas_has_cut_short(tmp_path):
    """Bytes 4 and 5 of a column's description give its length. Each value then lacks its last bytes."""
    pyreadstat.write_xport(pd.DataFrame({"x": [1.0, 30901001.0]}), path := tmp_path / "t.xpt", file_format_version=5)
    content = bytearray(path.read_bytes())
    content[content.index(b"HEADER RECORD*******NAMESTR") + 85] = 4
    rows = content[-80:]
    path.write_bytes(content[:-80] + (rows[:4] + rows[8:12]).ljust(80))
    with pytest.raises(InputError, match=f"{ROUNDED} 16,777,216"):
        read_columns(path, {"x": "hospital"})


def test_statas_moments_in_a_short_float_are_refused(tmp_path):
    moment = np.float32((datetime(2020, 3, 10) - datetime(1960, 1, 1)).total_seconds() * 1000)
    pd.DataFrame({"x": [moment]}).to_stata(path := tmp_path / "t.dta", write_index=False)
    path.write_bytes(path.read_bytes().replace(b"%9.0g", b"%tc\0\0"))
    with pytest.raises(InputError, match="column 'x': the dates are stored in too few bytes"):
        read_columns(path, {"x": "date"})


@pytest.mark.parametrize(
    ("display", "is_date"),
    [
        *((name, True) for name in ("YEAR4.", "DAY2.", "MONYY7.", "YYMMDDN8.", "E8601DA10.", "YYQ6.", "WORDDATE18.")),
        *((name, False) for name in ("YEARSF.", "DAYSF.", "DATEGRP.", "MONTHS.", "TIMEGRP.", "BEST12.", "QTRFMT3.")),
    ],
)
def test_only_a_whole_sas_format_makes_a_date(display, is_date, tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"x": [21984.0]}), path := tmp_path / "t.xpt", variable_format={"x": display})
    assert read_columns(path, {"x": "date"}).frame.item() == (date(2020, 3, 10) if is_date else 21984)


def test_a_sas_format_with_a_width_finds_its_labels(tmp_path):
    (tmp_path / "formats.sas7bcat").write_bytes((CASES / "formats" / "formats.sas7bcat").read_bytes())
    pyreadstat.write_xport(pd.DataFrame({"x": [1.0, 2.0]}), path := tmp_path / "t.xpt", variable_format={"x": "SEXF6."})
    assert read_columns(path, {"x": "any"}).frame["x"].to_list() == ["Female", "Male"]


@pytest.fixture
def quick_copies(monkeypatch):
    """Make every file count as large, and list the columns with which the quicker library was trusted in each."""
    trusted = []
    monkeypatch.setattr(quick_rows, "_COMPARED_CELLS", 1)
    monkeypatch.setattr(reader, "copy_quickly", lambda *a: trusted.append(quick_rows.copy_quickly(*a)) or trusted[-1])
    return trusted


def without_blanks(opening):
    *described, cells = opening
    return described, [[None if cell == "" else cell for cell in row] for row in cells]


@pytest.mark.parametrize("ending", [".xpt", ".sas7bdat", ".sav", ".zsav"])
def test_the_two_libraries_give_the_same_cells(ending, tmp_path, request):
    frame = typed(edge_tables()["admissions"]).with_columns(town=pl.lit("Forlì"), share=pl.row_index() / 7)
    FILE_WRITERS[ending](frame, path := tmp_path / f"t{ending}")
    careful = opened(path, frame.columns)
    trusted = request.getfixturevalue("quick_copies")
    assert without_blanks(opened(path, frame.columns)) == without_blanks(careful)
    assert trusted == [[name for name in frame.columns if name != "town"]]


def test_the_quicker_library_is_not_trusted_with_an_offices_own_format(quick_copies):
    plain, own = (CASES / "faults" / "sas-format-prefix" / f"{name}.sas7bdat" for name in ("plain", "age"))
    assert opened(own, ["age"]) == opened(plain, ["age"])
    assert quick_copies == [[], ["age"]]


@pytest.mark.parametrize("ending", [".xpt", ".sas7bdat", ".dta", ".sav", ".zsav"])
@pytest.mark.parametrize("rows", [1, 5, 6, 7])
def test_batches_lose_and_repeat_no_row(ending, rows, tmp_path, monkeypatch):
    monkeypatch.setattr("frailmix.intake.formats.statistics.stored_file._BATCH_CELLS", 3)
    FILE_WRITERS[ending](pl.DataFrame({"x": np.arange(rows, dtype=float)}), path := tmp_path / f"t{ending}")
    assert [row[-1] for row in opened(path, ["x"])[-1]] == list(range(rows))


@pytest.mark.parametrize("ending", [".xpt", ".sas7bdat", ".dta", ".sav"])
def test_a_large_file_that_is_cut_is_refused(ending, quick_copies, tmp_path):
    FILE_WRITERS[ending](pl.DataFrame({"x": np.arange(5000.0)}), path := tmp_path / f"t{ending}")
    path.write_bytes(path.read_bytes()[:-4100])
    with pytest.raises(InputError, match=re.escape("is damaged, cut short")):
        read_columns(path, {"x": "number"})
