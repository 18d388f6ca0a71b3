"""What each format's own specification allows, and what must be refused."""

import gzip
import re
import shutil
import sys
import zipfile
from datetime import date, datetime

import duckdb
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlsxwriter
from reading import assert_edge_records, read, read_columns, refusal
from support import CASES, EDGE, edge_tables, write_study
from writers import as_day_numbers, plain, typed

from frailmix.common.user_errors import InputError

FORMATS = CASES / "formats"
MARCH, JUNE = date(2020, 3, 10), date(1940, 6, 15)


def column(path, name, kind, **settings):
    return read_columns(path, {name: kind}, **settings).frame[name].to_list()


def test_sas_dates_missing_values_and_a_catalog(tmp_path):
    shutil.copy(FORMATS / "sexes.sas7bdat", tmp_path)
    assert column(tmp_path / "sexes.sas7bdat", "sex", "any") == [1, 2, 1]
    table = read_columns(FORMATS / "sexes.sas7bdat", {"sex": "any", "day": "date", "iso": "date"})
    assert table.frame.rows() == [("Female", MARCH, MARCH), ("Male", None, None), ("Female", JUNE, JUNE)]


def test_sas_formats_tell_dates_and_zeros(tmp_path):
    numbers = {"a": 21984.0, "b": 21984.0, "c": 21984 * 86400.0 + 7200, "d": 8.0}  # 10 March 2020 is day 21984
    formats = {"a": "ITADFDD10.", "b": "DATE9.", "c": "NLDATM20.", "d": "Z2."}
    pyreadstat.write_xport(pd.DataFrame([numbers]), tmp_path / "t.xpt", variable_format=formats, file_format_version=5)
    table = read_columns(tmp_path / "t.xpt", dict.fromkeys("abc", "date") | {"d": "any"})
    assert table.frame.row(0) == (MARCH, MARCH, MARCH, "08")


def test_declared_missing_values_are_gaps(tmp_path):
    frame = pd.DataFrame({"age": [70.0, 999.0, -5.0], "ward": ["a", "zz", "b"]})
    pyreadstat.write_sav(
        frame, tmp_path / "t.sav", missing_ranges={"age": [999.0, {"lo": -9, "hi": -1}], "ward": ["zz"]}
    )
    assert read_columns(tmp_path / "t.sav", {"age": "any", "ward": "any"}).frame.rows() == [
        (70, "a"),
        (None, None),
        (None, "b"),
    ]
    pyreadstat.write_dta(pd.DataFrame({"age": [70, "a"]}), tmp_path / "t.dta", missing_user_values={"age": ["a"]})
    assert column(tmp_path / "t.dta", "age", "any") == [70, None]


@pytest.mark.parametrize(
    ("labels", "kind", "settings", "expected"),
    [
        ({0: "Dead", 1: "Alive"}, "event", {}, [1, 0]),
        ({1: "Alive", 2: "Dead"}, "event", {}, [0, 1]),
        ({1: "a", 2: "b"}, "event", {"values": {"x": {"1": 1, "2": 0}}}, [1, 0]),
        ({1: "a", 2: "b"}, "event", {"values": {"x": {"a": 0, "b": 1}}}, [0, 1]),
        ({1: "Medical", 8: "Intensive"}, "any", {}, ["Medical", "Intensive"]),
        ({1: "Medical", 8: "Intensive"}, "any", {"quantities": "x"}, [1, 8]),
        ({0: "Placebo", 1: "Aspirin"}, "any", {}, [0, 1]),
        ({1: "72", 2: "80"}, "number", {}, [72, 80]),
        ({1: "72", 2: "80", 3: "NA"}, "number", {}, [72, 80, None]),
        ({1: "72", 2: "80", 3: "> 89"}, "number", {"values": {"x": {"> 89": 91}}}, [72, 80, 91]),
        ({1: "72", 2: "80", 3: "> 89"}, "number", {}, "row 3: the value is not a number"),
        ({1: "Discharged", 2: "Expired"}, "event", {}, "row 1: an event must be"),
        ({0: "0. Deceduti", 1: "1. Vivi"}, "event", {}, [1, 0]),
        ({1: "1 Home", 2: "6 Died"}, "event", {"values": {"x": {"6": 1, "*": 0}}}, [0, 1]),
        (
            {1: "Civile", 2: "Civile", 3: "A"},
            "hospital",
            {"values": {"x": {"A": "B"}}},
            ["Civile (1)", "Civile (2)", "B"],
        ),
        ({1: "Civile", 2: "Civile"}, "hospital", {}, ["Civile (1)", "Civile (2)"]),
        ({1: "Alba", 2: "Bruma"}, ["Alba", "Bruma"], {}, ["Alba", "Bruma"]),
        ({1: "Alba", 2: "Bruma"}, ["1", "2"], {}, ["1", "2"]),
    ],
)
@pytest.mark.parametrize("ending", ["dta", "sav"])
def test_labels_in_a_table(ending, labels, kind, settings, expected, tmp_path):
    write = getattr(pyreadstat, f"write_{ending}")
    write(pd.DataFrame({"x": list(labels)}), path := tmp_path / f"t.{ending}", variable_value_labels={"x": labels})
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            column(path, "x", kind, **settings)
    else:
        assert column(path, "x", kind, **settings) == expected


@pytest.mark.slow
def test_an_extract_whose_text_stata_has_encoded(tmp_path):
    """pandas writes a category as Stata's encode does. Sex 0 is then F and 1 is M, and code 1 is not diagnosis 001."""
    study = write_study(tmp_path)
    for name, rows in edge_tables().items():
        frame = pd.DataFrame(rows).replace("", None)
        frame = frame.astype({name: "category" for name in frame if frame[name].notna().any()})
        frame.fillna({name: "" for name in frame if frame[name].isna().all()}).to_stata(
            tmp_path / "extract" / f"{name}.dta", write_index=False
        )
    assert_edge_records(study)


def test_a_hospital_by_its_label_in_one_file_and_its_code_in_another(tmp_path):
    pyreadstat.write_dta(pd.DataFrame({"x": [7]}), tmp_path / "2020.dta", variable_value_labels={"x": {7: "Alba"}})
    (tmp_path / "2021.csv").write_text("x\n7\n")
    with pytest.raises(
        InputError, match=r"2021\.csv, column 'x', row 2: '7' has the code that another file labels 'Alba'"
    ):
        column(tmp_path, "x", "hospital")
    (tmp_path / "2021.csv").unlink()
    pyreadstat.write_dta(pd.DataFrame({"x": [7]}), tmp_path / "2021.dta", variable_value_labels={"x": {7: "Osp. Alba"}})
    with pytest.raises(InputError, match="has the code that another file labels"):
        column(tmp_path, "x", "hospital")
    assert column(tmp_path, "x", "hospital", values={"x": {"Osp. Alba": "Alba"}}) == ["Alba", "Alba"]


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_as_pandas_writes_it(version, tmp_path, monkeypatch):
    monkeypatch.setattr("frailmix.intake.formats.statistics.stored_file._BATCH_CELLS", 6)
    names, days = (
        ["Università H1", "Università H2", "Forlì"],
        [datetime(2020, 3, 10, 23, 59), None, datetime(1940, 6, 15)],
    )
    frame = pd.DataFrame({"x": names, "day": days, "moment": days})
    frame.to_stata(tmp_path / "t.dta", version=version, convert_dates={"day": "td", "moment": "tc"})
    patterned = b"%tcCCYY-NN-DD_HH:MM"
    content = (tmp_path / "t.dta").read_bytes()
    (tmp_path / "t.dta").write_bytes(re.sub(rb"%tc\0.{15}", patterned, content))
    table = read_columns(tmp_path / "t.dta", {"x": "hospital", "day": "date", "moment": "date"})
    assert patterned in (tmp_path / "t.dta").read_bytes()
    assert table.frame.rows() == [(name, day, day) for name, day in zip(names, [MARCH, None, JUNE], strict=True)]


def test_spss_in_a_code_page_and_with_leading_zeros(tmp_path):
    frame = pd.DataFrame({"x": ["UniversitQ H1234", "ForlQ"], "ward": [1.0, 8.0]})
    pyreadstat.write_sav(frame, path := tmp_path / "t.sav", variable_format={"ward": "N2"})
    content = path.read_bytes().replace(b"tQ", b"t\xe0").replace(b"lQ", b"l\xec")
    content = content.replace((65001).to_bytes(4, "little"), (1252).to_bytes(4, "little"))
    path.write_bytes(content.replace(b"\x05\0\0\0UTF-8", b"\x0c\0\0\0windows-1252"))
    assert read_columns(path, {"x": "hospital", "ward": "any"}).frame.rows() == [
        ("Università H1234", "01"),
        ("Forlì", "08"),
    ]


def test_a_file_that_is_passed_over_is_named(tmp_path):
    for name in ("2020.csv", "_2021.csv", "_SUCCESS"):
        (tmp_path / name).write_text("x\n1\n")
    assert read_columns(tmp_path, {"x": "any"}).notes == ["_2021.csv was not read, because its name starts with _"]


def written(write, path, **options):
    write(pd.DataFrame({"x": ["Città"] * 200, "y": [1.0] * 200}), path, **options)
    return path.read_bytes()


@pytest.mark.parametrize(
    ("name", "write", "spoil", "message"),
    [
        ("t.xpt", pyreadstat.write_xport, lambda content: content[:-100], "cut short"),
        ("t.xpt", pyreadstat.write_xport, lambda content: content[:-560], "cut short"),  # whole rows and records
        ("t.xpt", pyreadstat.write_xport, lambda content: content + content[240:], "several SAS data sets"),
        (
            "t.xpt",
            pyreadstat.write_xport,
            lambda content: content.replace(b"\xc3\xa0", b"\x81 "),
            "row 1: the text is neither UTF-8 nor cp1252",
        ),
        ("t.dta", pyreadstat.write_dta, lambda content: content[:-30], "cut short"),
        ("t.sav", pyreadstat.write_sav, lambda content: content[:-160], "cut short"),
        ("t.sas7bdat", pyreadstat.write_sav, lambda content: content, "not what its ending says"),
        ("t.dta", pyreadstat.write_dta, lambda content: b"", "cut short"),
        ("t.csv", pyreadstat.write_sav, lambda content: content, "is a .sav file, and not text"),
        (
            "t.arrow",
            lambda frame, path: pl.DataFrame({"x": [1]}).write_ipc(path),
            lambda content: content[:-20],
            "cut short",
        ),
        (
            "t.arrows",
            lambda frame, path: pl.DataFrame({"x": [1]}).write_ipc_stream(path),
            lambda c: c[:-8],
            "cut short",
        ),
    ],
)
def test_a_damaged_file_is_not_read_in_part(name, write, spoil, message, tmp_path):
    (path := tmp_path / name).write_bytes(spoil(written(write, tmp_path / "whole")))
    with pytest.raises(InputError, match=message):
        column(path, "x", "any")


def test_statas_months_are_not_taken_for_days(tmp_path):
    written(pyreadstat.write_dta, tmp_path / "t.dta", variable_format={"y": "%tm"})
    with pytest.raises(InputError, match="%tm does not give a day"):
        column(tmp_path / "t.dta", "y", "date")


def test_an_absent_extra_gives_the_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "polars_readstat", None)
    with pytest.raises(InputError, match=re.escape('pip install ".[readstat]"')):
        column(FORMATS / "sexes.sas7bdat", "sex", "any")


@pytest.mark.parametrize("name", ["pyarrow.feather", "pyarrow.arrows"])
def test_arrow_as_its_own_library_writes_it(name):
    table = read_columns(FORMATS / name, {"hospital": "hospital", "day": "date", "age": "any"})
    assert table.frame.rows() == [("01", MARCH, 72.5), ("Città", None, None), (None, JUNE, 80)]


def test_partitions_as_duckdb_writes_them(tmp_path):
    rows = [("S. Anna/2 = 100%", 1), (None, 2), ("007", 3)]
    with duckdb.connect() as db:
        db.execute("CREATE TABLE t (_hospital VARCHAR, time INT)").executemany("INSERT INTO t VALUES (?, ?)", rows)
        db.execute(f"COPY t TO '{tmp_path / 't'}' (FORMAT parquet, PARTITION_BY _hospital)")
    assert read_columns(tmp_path / "t", {"hospital": "hospital", "time": "number"}).frame.sort("time").rows() == rows


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t/_delta_log/0.json", b"{}", "is a Delta Lake table"),
        ("t/metadata/v1.metadata.json", b"{}", "an Iceberg table"),
        ("t/2021.orc", b"ORC", "it is an ORC file"),
        ("t/2021.rds", b"", "it is an R data file"),
        ("t/2021.rda", b"", "it is an R data file"),
        ("t/2021.dbf", b"", "it is a dBase table"),
        ("t/2021.DBC", b"", "it is a compressed dBase table"),
        ("t/2021.tar.gz", b"", "it is a tar archive"),
        ("t/2021.csv", b"\xd0\xcf\x11\xe0", "it is an Excel 97-2003 workbook"),
        ("t/2021.txt", b'<?xml version="1.0"?>', "it is XML"),
        ("t/2021.csv", b"SQLite format 3\0", 'url = "sqlite:///file"'),
        ("t/2021.zip", b"PK", "not a zip archive"),
    ],
)
def test_other_formats_are_refused_by_name(name, content, message, tmp_path):
    (tmp_path / name).parent.mkdir(parents=True)
    (tmp_path / name).write_bytes(content)
    (tmp_path / "t" / "2020.csv").write_text("x\n1\n")
    with pytest.raises(InputError, match=message):
        column(tmp_path / "t", "x", "any")


def test_an_extracts_delta_folder_and_a_year_that_a_pattern_would_miss(tmp_path):
    study, folder = write_study(tmp_path, edge_tables(), 'tables.admissions.file = "admissions*"'), tmp_path / "extract"
    (folder / "admissions_2021.ods").touch()
    (folder / "patients" / "_delta_log").mkdir(parents=True)
    (folder / "patients.csv").rename(folder / "patients" / "part-0.csv")
    assert re.search("(?s)patients is a Delta Lake table.*2021.ods is not .* OpenDocument", refusal(study))


def test_a_converted_file_is_read_and_its_original_is_named(tmp_path):
    study = write_study(tmp_path, edge_tables())
    pyreadstat.write_dta(plain(typed(edge_tables()["patients"][:5])), tmp_path / "extract" / "patients.dta")
    assert "patients.dta was not read, because patients.csv was read instead" in assert_edge_records(study).messages


@pytest.mark.parametrize("inside", ["", "./delivery 2021\\"])
def test_a_whole_extract_in_one_archive(inside, tmp_path):
    with zipfile.ZipFile(tmp_path / "delivery.zip", "w") as archive:
        for path in (EDGE / "extract").iterdir():
            archive.writestr(inside + path.name, path.read_bytes())
        archive.writestr("README.txt", "Delivered in July")
    assert_edge_records(write_study(tmp_path, source='path = "delivery.zip"'))


def test_a_members_name_cannot_lead_out_of_the_archive(tmp_path):
    (tmp_path / "in").mkdir()
    with zipfile.ZipFile(path := tmp_path / "in" / "t.zip", "w") as archive:
        archive.writestr("../escaped.csv", "x\n1\n")
    assert (column(path, "x", "any"), list(tmp_path.rglob("escaped*"))) == ([1], [])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"file_size": 2 * 10**9}, "too large to unpack"),
        ({"file_size": 10}, "is damaged"),  # it is longer than it says
        ({"flag_bits": 1}, "has a password"),
        ({"compress_type": 9}, "a method that cannot be read"),
    ],
)
def test_an_archive_is_judged_before_it_is_unpacked(change, message, tmp_path):
    with zipfile.ZipFile(path := tmp_path / "t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", "x\n" + "1\n" * 1000)
        for name, value in change.items():
            setattr(archive.filelist[0], name, value)
    with pytest.raises(InputError, match=message):
        column(path, "x", "any")


def test_gzip_has_the_same_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("frailmix.intake.formats.refusals._ALWAYS_BYTES", 10**6)
    (path := tmp_path / "t.csv.gz").write_bytes(gzip.compress(b"x\n" + b"1\n" * 3_000_000))
    with pytest.raises(InputError, match="too large to unpack"):
        column(path, "x", "any")


def test_fixed_width_counts_characters_and_rows(tmp_path):
    spans, kinds = {"positions": {"hospital": [1, 6], "age": [7, 9]}}, {"hospital": "hospital", "age": "number"}
    (path := tmp_path / "t.dat").write_text('Città 072\n\n"A", b 80\nAlba     \n', encoding="utf-8")
    table = read_columns(path, kinds, **spans)
    assert (table.frame.rows(), table.place("age", 1)) == (
        [("Città", 72), ('"A", b', 80), ("Alba", None)],
        "t.dat, column 'age', row 3",
    )
    for text, message in [
        ("Alba  072\nCittà172 x\n", "row 2: an accent takes two bytes"),
        ("Alba  072Bruma 080Cedro 091", "has no line ends"),
        ("Alba  072\nBruma 080\nCedro 09", "row 3: the last line is cut short"),
        ("Alba  072\nBr\x01ma 080\n", "row 2: the line holds a control character"),
    ]:
        path.write_text(text, encoding="utf-8")
        with pytest.raises(InputError, match=message):
            read_columns(path, kinds, **spans)


INSTANTS = ["2020-03-09T23:00:00Z", "2020-06-06 22:00 UTC", None]  # midnight in Rome, in winter and in summer


@pytest.mark.parametrize("form", ["text", "parquet", "spark"])
def test_an_instant_has_its_date_in_the_studys_zone(form, tmp_path):
    path = {"text": tmp_path / "t.csv", "parquet": tmp_path / "t.parquet", "spark": FORMATS / "spark.parquet"}[form]
    pl.DataFrame({"day": INSTANTS, "other": 1}).write_csv(tmp_path / "t.csv")
    with duckdb.connect() as db:  # which writes no Arrow metadata
        rows = "SELECT unnest(['2020-03-09 23:00:00Z', '2020-06-06 22:00:00Z', NULL])::TIMESTAMPTZ AS day"
        db.execute(f"COPY ({rows}) TO '{tmp_path / 't.parquet'}'")
    assert column(path, "day", "date", timezone="Europe/Rome") == [MARCH, date(2020, 6, 7), None]
    with pytest.raises(InputError, match=r"column 'day', row \d: the times are in UTC .* Set timezone"):
        column(path, "day", "date")


@pytest.mark.parametrize(
    ("text", "timezone", "expected", "warned"),
    [
        ("2020-03-10T00:30:00+01:00", None, MARCH, False),
        ("2020-03-09T19:30:00.5-05:00", "Europe/Rome", MARCH, False),
        ("10 Mar 2020 00:00:00 +01:00", "Europe/Rome", MARCH, False),
        ("2020-03-10T08:17:00Z", None, MARCH, True),
        ("2020-03-10T00:00:00Z", "America/Chicago", MARCH, False),
        ("2020-03-10 23:30:00", "Asia/Tokyo", MARCH, False),
        ("9999-12-31T23:59:59Z", "Europe/Rome", None, False),
    ],
)
def test_other_times(text, timezone, expected, warned, tmp_path):
    (tmp_path / "t.csv").write_text(f"day\n{text}\n")
    table = read_columns(tmp_path / "t.csv", {"day": "date"}, timezone=timezone)
    assert (table.frame.item(), bool(table.notes)) == (expected, warned)


@pytest.mark.slow
def test_an_extract_of_instants_and_day_numbers(tmp_path):
    frames, folder = {name: typed(rows) for name, rows in edge_tables().items()}, tmp_path / "extract"
    study = write_study(tmp_path, extract='timezone = "Europe/Rome"\ndate_origin = 1899-12-30')
    instants = pl.col(pl.Date).cast(pl.Datetime).dt.replace_time_zone("Europe/Rome").dt.convert_time_zone("UTC")
    frames["admissions"].with_columns(instants).write_parquet(folder / "admissions.parquet")
    frames["dispensings"].with_columns(instants.dt.strftime("%FT%TZ")).write_csv(folder / "dispensings.csv")
    for name in ("patients", "er_visits"):
        as_day_numbers(frames[name], date(1899, 12, 30)).write_csv(folder / f"{name}.csv")
    assert_edge_records(study)
    reading = read(write_study(tmp_path, extract='timezone = "Europe/Rome"'))
    assert (reading.stops, "set date_origin" in reading.messages) == (True, True)


def workbook(path, cell, prefix="", calculated=True):
    """A sheet written by hand to ECMA-376, whose second row has the given cell under `status`."""
    with xlsxwriter.Workbook(path.with_name("shell.xlsx")) as book:
        book.add_worksheet()
    head = "".join(f'<c t="inlineStr"><is><t>{name}</t></is></c>' for name in ("time", "status"))
    rows = f'<sheetData><row r="1">{head}</row><row><c><v>5</v></c>{cell}</row></sheetData>'
    namespace = f'xmlns{prefix and ":" + prefix}="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    xml = f"<worksheet {namespace}>{rows}</worksheet>"
    with zipfile.ZipFile(path.with_name("shell.xlsx")) as shell, zipfile.ZipFile(path, "w") as archive:
        for name in shell.namelist():
            own = re.sub("<(/?)", rf"<\1{prefix}:", xml) if prefix else xml
            content = own if name.endswith("sheet1.xml") else shell.read(name).decode()
            archive.writestr(name, content.replace(' fullCalcOnLoad="1"', "") if calculated else content)
    return path


@pytest.mark.parametrize("prefix", ["", "x"])
@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ('<c t="e" r="B2"><v>#N/A</v></c>', "a formula error"),
        ("<c t='e'><f>1/0</f><v>#DIV/0!</v></c>", "a formula error"),
        ('<c r="B2"><f>A2</f></c>', "never calculated"),
        ("<c><f>A2</f><v></v></c>", "never calculated"),
        ('<c t="str"><f>""</f><v></v></c>', None),
        ("<c><f>A2-5</f><v>0</v></c>", 0),
    ],
)
def test_a_cell_that_only_looks_blank(cell, expected, prefix, tmp_path):
    path, kinds = workbook(tmp_path / "t.xlsx", cell, prefix), {"time": "number", "status": "event"}
    if isinstance(expected, str):
        with pytest.raises(InputError, match=f"column 'status', row 2: .*{expected}"):
            read_columns(path, kinds)
    else:
        assert read_columns(path, kinds).frame.rows() == [(5, expected)]


def test_the_zeros_of_a_writer_that_cannot_calculate(tmp_path):
    with pytest.raises(InputError, match="never calculated"):
        column(workbook(tmp_path / "t.xlsx", "<c><f>1</f><v>0</v></c>", calculated=False), "status", "event")


def test_a_hidden_sheet_is_named_and_not_read(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "t.xlsx", {"default_date_format": "yyyy-mm-dd"}) as book:
        for name, day in [("Now", datetime(2020, 3, 10)), ("Draft", datetime(2019, 1, 1))]:
            (sheet := book.add_worksheet(name)).write_column(0, 0, ["day", day])
        sheet.hide()
    table = read_columns(path, {"day": "date"})
    assert (table.frame.item(), table.notes) == (
        MARCH,
        ["Sheet 'Draft' of t.xlsx is hidden, and was not read. To read it, unhide it"],
    )
