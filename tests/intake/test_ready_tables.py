"""A ready table's time from two dates, its filter on rows, and the columns that describe its records."""

import re
import shutil
from datetime import date

import polars as pl
import pyreadstat
import pytest
import xlsxwriter
from reading import read_columns
from support import cli, read_rows
from writers import FILE_WRITERS, WIDTH, plain, write_duckdb, write_postgres, write_sqlite

from frailmix.common.record_columns import SPARE_COLUMNS
from frailmix.common.user_errors import InputError

DATED = {"admitted": "came", "ended": "left"}
KINDS = {"came": "date", "time": "number", "status": "event"}
STAYS = pl.DataFrame(
    {
        "came": [date(2024, 2, 27), date(2024, 1, 5), date(2023, 12, 31), date(2024, 3, 1), date(2024, 3, 30)],
        "left": [date(2024, 3, 1), date(2024, 1, 1), date(2024, 12, 31), date(2024, 3, 9), date(2024, 3, 30)],
        "status": [1, 1, 0, 0, 1],
        "hospital": ["A", "A", "B", "B", "A"],
        "ward": ["acute", "rehab", "acute", None, "acute"],
        "admission_id": ["a1", "a2", "a3", "a4", None],
    }
)
ACUTE = [(0, None), (3, "a1"), (366, "a3")]
"""The days and the id of each acute stay. 2024 is a leap year."""


def table(folder, text):
    (folder / "t.csv").write_text(text.replace(" / ", "\n") + "\n", encoding="utf-8")
    return folder / "t.csv"


@pytest.mark.parametrize("ending", FILE_WRITERS)
def test_every_format(ending, tmp_path):
    if ending == ".sas7bdat" and not shutil.which("readstat"):
        pytest.skip("Debian's readstat is not installed")
    frame = STAYS if ending else STAYS.select(pl.exclude("ward"), "ward")  # the folders are named by the last column
    FILE_WRITERS[ending](frame, path := tmp_path / f"t{ending}")
    more = {"date_origin": "sas"} if ending == ".sas7bdat" else {}
    if ending == ".dat":
        more = {"positions": {name: (n * WIDTH + 1, (n + 1) * WIDTH) for n, name in enumerate(frame.columns)}}
    found = read_columns(path, KINDS, SPARE_COLUMNS, **DATED, where={"ward": "acute"}, **more)
    assert sorted(found.frame.select("time", "admission_id").rows()) == ACUTE
    assert list(found.chosen.left_out.values()) == [1, 1]


def cohort_from(url, folder):
    keys = 'db_table = "stays"\nadmitted = "came"\nended = "left"\nwhere = { ward = ["acute"] }'
    (folder / "study.toml").write_text(f'name = "a"\n[table]\nurl = "{url}"\n{keys}')
    outcome = cli("cohort", folder, "--out", folder / "out")
    assert outcome.status == 0, outcome.err
    return outcome, read_rows(folder / "out" / "cohort.csv")


@pytest.mark.slow
@pytest.mark.parametrize(("system", "write"), [("sqlite", write_sqlite), ("duckdb", write_duckdb)])
def test_a_database_table(system, write, tmp_path):
    write({"stays": pl.concat([STAYS] * 4)}, tmp_path / "office.db")
    _, rows = cohort_from(f"{system}:///office.db", tmp_path)
    assert sorted((float(row["time"]), row["admission_id"] or None) for row in rows) == sorted(ACUTE * 4)


@pytest.mark.slow
def test_a_record_column_that_the_user_may_not_read_is_passed_over(postgres, tmp_path):
    write_postgres({"stays": pl.concat([STAYS] * 4).with_columns(no_history=pl.lit("0"))}, postgres)
    user = postgres.url.rpartition("/")[2]
    with postgres.connect() as office:
        office.execute(
            f"""CREATE ROLE {user} LOGIN PASSWORD '{postgres.password}';
            GRANT SELECT (came, "left", status, hospital, ward, no_history) ON stays TO {user}"""
        )
    outcome, rows = cohort_from(re.sub("//.*@", f"//{user}@", postgres.url), tmp_path)
    assert set(rows[0]) & set(SPARE_COLUMNS) == {"no_history"}
    assert "does not let this user read column 'admission_id'" in outcome.err


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2024-01-02,2024-01-02,1 / 2024-01-02,2024-01-01,1", "t.csv, column 'left', row 3: the date is before the"),
        ("2024-01-02,17,1", "t.csv, column 'left', row 2: the value is not a date"),
        ("3,17,1", "t.csv, column 'came', row 2: the value is not a date"),
        (
            "2024-01-02,2024-01-05,0 / 2024-01-02,,0 / 2024-01-02,9999-12-31,0",
            "row 3: most of the censored patients have no",
        ),
    ],
)
def test_dates_that_give_no_time_are_refused(rows, message, tmp_path):
    with pytest.raises(InputError, match=message) as refused:
        read_columns(table(tmp_path, f"came,left,status / {rows}"), KINDS, **DATED)
    assert "2024" not in str(refused.value).replace(str(tmp_path), "")


def test_a_missing_date_gives_a_missing_time(tmp_path):
    path = table(tmp_path, "came,left,status,time / 2024-01-02,2024-01-05,0,x / 2024-01-02,,0,x / ,2024-01-09,1,x")
    found = read_columns(path, KINDS, **DATED)
    assert found.frame["time"].to_list() == [3, None, None]
    assert found.notes == ["Some rows have no date in 'came' or 'left', so their 'time' is missing"]
    assert found.place("time", 1) == "t.csv, column 'left', row 3"


WARDS = "n,ward,sex / 1,Acute,F / 2,acute care,M / 3,,F / 4,NA,F / 5,08,M / 6,80,F / 7,Forlì,F"


@pytest.mark.parametrize(
    ("settings", "kept"),
    [
        ({"where": {"ward": "ACUTE"}}, [1]),
        ({"where": {"Ward": ["acute*", "forli"]}}, [1, 2, 7]),
        ({"where": {"ward": 8}}, [5]),
        ({"where": {"ward": "0*"}}, [5]),
        ({"where": {"ward": "8*"}}, [6]),
        ({"where": {"ward": "NA"}}, [4]),
        ({"where": {"ward": ["", 80]}}, [3, 4, 6]),
        ({"where": {"ward": "*"}}, [1, 2, 5, 6, 7]),
        ({"where": {"ward": "acute*", "sex": "F"}}, [1]),
        ({"where": {"n": [2, 3]}}, [2, 3]),
        ({"where": {"ward": "acute"}, "values": {"ward": {"80": "acute"}}}, [1, 6]),
    ],
)
def test_the_rows_that_where_keeps(settings, kept, tmp_path):
    found = read_columns(table(tmp_path, WARDS), {"n": "number"}, **settings)
    assert found.frame.to_dict(as_series=False) == {"n": kept}
    assert sum(found.chosen.left_out.values()) == 7 - len(kept)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"ward": ["acute", "acutte"]}, "t.csv, column 'ward': no row has the value 'acutte'"),
        ({"ward": "acute", "sex": "M"}, "no row has a listed value in 'ward' and 'sex' together"),
        ({"wart": "acute"}, "there is no column 'wart'. Did you mean 'ward'"),
    ],
)
def test_a_doubtful_filter_is_refused(where, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_columns(table(tmp_path, WARDS), {"n": "number"}, where=where)


def test_a_formula_error_decides_no_row(tmp_path):
    with pytest.raises(InputError, match="column 'ward', row 3: the cell holds a formula error"):
        read_columns(table(tmp_path, "n,ward / 1,a / 2,#REF!"), {"n": "number"}, where={"ward": "a"})


@pytest.mark.parametrize("value", ["Acute", 2])
def test_a_labelled_column_is_filtered_by_label_or_by_code(value, tmp_path):
    frame, labels = plain(pl.DataFrame({"n": [1, 2], "ward": [1, 2]})), {"ward": {1: "Rehab", 2: "Acute"}}
    pyreadstat.write_dta(frame, tmp_path / "t.dta", variable_value_labels=labels)
    assert read_columns(tmp_path / "t.dta", {"n": "number"}, where={"ward": value}).frame["n"].to_list() == [2]


def test_an_error_names_the_files_own_row(tmp_path):
    path = table(tmp_path, "n,ward / bad,b / 1,a / 2,b / worse,a")
    with pytest.raises(InputError, match="column 'n', row 5: the value is not a number"):
        read_columns(path, {"n": "number"}, where={"ward": "a"})


def test_rows_keep_their_places_in_several_files(tmp_path):
    for name, text in {"1.csv": "n,ward\n1,b\n", "2.csv": "n,ward\n2,b\n3,a\n4.5,b\n5.5,a\n"}.items():
        (tmp_path / name).write_text(text)
    found = read_columns(tmp_path, {"n": "number"}, where={"ward": "a"}, values={"n": {"3": "3.25"}})
    assert found.frame["n"].to_list() == [3.25, 5.5]
    assert found.place("n", 1) == "2.csv, column 'n', row 5"
    assert found.chosen.input_rows(pl.Series([1, 2])).to_list() == [3, 5]


def test_record_columns_are_text_under_their_own_names(tmp_path):
    path = table(tmp_path, "n;Admission ID;no_history;length_of_stay / 1,5;007;#REF!;2.5 / 2;;NA;long")
    found = read_columns(path, {"n": "number"}, SPARE_COLUMNS)
    assert found.frame.to_dict(as_series=False) == {
        "n": [1.5, 2],
        "admission_id": ["007", None],
        "no_history": ["#REF!", None],
        "length_of_stay": ["2.5", "long"],
    }


def test_a_record_column_that_the_study_uses_keeps_its_kind(tmp_path):
    found = read_columns(table(tmp_path, "n,length_of_stay / 1,2.5"), {"length_of_stay": "number"}, SPARE_COLUMNS)
    assert found.frame.rows() == [(2.5,)]


def twice(folder):
    return table(folder, "n,no_history,admission_id,no_history / 1,0,a,1 / 2,0,b,1")


def in_one_file_only(folder):
    (folder / "1.csv").write_text("n,admission_id,no_history\n1,a,0\n")
    (folder / "2.csv").write_text("n,admission_id\n2,b\n")
    return folder


def with_an_excel_error(folder):
    with xlsxwriter.Workbook(folder / "t.xlsx") as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([["n", "admission_id", "no_history"], [1, "a", 0], [2, "b"]]):
            sheet.write_row(number, 0, row)
        sheet.write_formula(2, 2, "=1/0", None, "#DIV/0!")
    return folder / "t.xlsx"


@pytest.mark.parametrize("write", [twice, in_one_file_only, with_an_excel_error])
def test_a_record_column_that_cannot_be_read_only_gives_a_warning(write, tmp_path):
    found = read_columns(write(tmp_path), {"n": "number"}, SPARE_COLUMNS)
    assert found.frame.rows() == [(1, "a"), (2, "b")]
    assert [note.partition(",")[0] for note in found.notes] == ["Column 'no_history' could not be read"]


def test_record_columns_do_not_decide_which_sheets_are_read(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        for n, header in enumerate([["n", "m"], ["n", "m", *SPARE_COLUMNS]]):
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, header)
            sheet.write_row(1, 0, [n] * len(header))
    found = read_columns(tmp_path / "t.xlsx", {"n": "number", "m": "number"}, SPARE_COLUMNS)
    assert found.frame.rows() == [(0, 0), (1, 1)]
