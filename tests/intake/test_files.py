"""The edge cases, saved in other ways: each must give the same cohort, or a message that names the cause."""

import gzip
import re
from datetime import date, datetime

import polars as pl
import pytest
import support
import xlsxwriter
from reading import assert_edge_cohort, assert_edge_records, built, refusal
from support import EDGE, cli, edge_tables, read_rows, write_rows, write_study


def text_of(name):
    return (EDGE / "extract" / f"{name}.csv").read_text()


def redated(form):
    return lambda text: re.sub(r"\d{4}-\d\d-\d\d", lambda found: date.fromisoformat(found[0]).strftime(form), text)


SAVED = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "cp1252 title": lambda text: 'Attività "2020\n\nsep=|\n'.encode("cp1252") + text.replace(",", "|").encode(),
    "tilde and bare returns": lambda text: text.replace(",", "~").replace("\n", "\r"),
    "mixed line ends": lambda text: text.replace("\n", "\r\n", 2) + "\x1a",
    "empty rows": lambda text: text.replace("\n", "\n\n,,,\n \n", 2),
    "quoted and padded": lambda text: re.sub(r"[^,\n]+", r'" \g<0>\t"', text),
    "spaces after commas": lambda text: text.replace(",", ", "),
    "trailing delimiter": lambda text: text.replace("\n", ",\n"),
    "trailing blanks dropped": lambda text: re.sub(r",+\n", "\n", text),
    "missing words": lambda text: re.sub(r",(?=[,\n])", ",NULL", text),
    "formula wrappers": lambda text: re.sub(r"(?<=,)0\d+", r'="\g<0>"', text),
    "month first": redated("%m/%d/%Y"),
    "sas dates": redated("%d%b%Y:00:00:00"),
    "compact dates": redated("%Y%m%d"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.slow
def test_text_as_people_save_it(form, tmp_path):
    study = write_study(tmp_path / "l'ufficio [2020]*")
    for name in edge_tables():
        saved = SAVED[form](text_of(name))
        path = study.parent / "extract" / (f"{name}.csv.gz" if form == "gzip" else f"{name.upper()}.txt")
        path.write_bytes(saved if isinstance(saved, bytes) else saved.encode())
    assert_edge_records(study)


def typed(name):
    frame = pl.read_csv(EDGE / "extract" / f"{name}.csv", infer_schema=False)
    return frame.with_columns(pl.col("^.*_date$").str.to_date(), pl.col("^(covid|transfer|drg)$").cast(pl.Int64))


def write_workbook(path, sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy"}) as book:
        book.add_worksheet("Notes").write(0, 0, "Exported for the study")
        for title, frame in sheets.items():
            sheet = book.add_worksheet(title)
            sheet.write(0, 1, "A title")
            for number, row in enumerate([frame.columns, *frame.rows()], 2):
                sheet.write_row(number, 1, row)


def test_typed_parquet_and_workbooks(tmp_path):
    study, folder = write_study(tmp_path), tmp_path / "extract"
    stays = typed("admissions").with_columns(
        pl.col("admission_date").cast(pl.Datetime).dt.replace_time_zone("Europe/Rome"),
        pl.col("covid").cast(pl.Boolean),
        pl.col("drg").cast(pl.Float64),
    )
    stays.write_parquet(folder / "admissions.parquet")
    typed("patients").write_parquet(folder / "patients.parquet")
    write_workbook(folder / "er_visits.xlsx", {"All": typed("er_visits")})
    write_workbook(folder / "dispensings.xlsx", {"2019": typed("dispensings")[:2], "2020": typed("dispensings")[2:]})
    assert_edge_records(study)
    (folder / "patients.parquet").unlink()
    write_workbook(folder / "patients.xlsx", {"All": typed("patients")})
    assert_edge_records(study)


def test_yearly_files_that_differ_and_overlap(tmp_path):
    tables = edge_tables()
    stays, folder = tables.pop("admissions"), tmp_path / "extract" / "admissions"
    study = write_study(tmp_path, tables)
    early = [
        {k: v for k, v in reversed(row.items()) if k not in ("covid", "transfer")}
        for row in stays
        if row["admission_date"] < "2019"
    ]
    write_rows(folder / "early.csv", [{k: v for k, v in row.items() if k not in ("dx5", "dx6")} for row in early])
    write_rows(path := folder / "2019.csv", [row for row in stays if "2019" <= row["admission_date"] < "2020-03"])
    path.write_bytes(redated("%d/%m/%Y")(path.read_text()).replace(",", ";").encode("utf-16"))
    typed("admissions").filter(pl.col("admission_date") >= date(2020, 1, 1)).write_parquet(folder / "late.parquet")
    (folder / "~$late.xlsx").write_text("a lock file")
    assert "repeated_row: 3 of 103" in assert_edge_cohort(study).messages
    (folder / "2021.xls").write_text("")
    assert "2021.xls is not a kind of file" in refusal(study)


def changed(table, row, **cells):
    tables = edge_tables()
    tables[table][row] |= cells
    return tables


@pytest.mark.parametrize("kind", ["parquet", "xlsx"])
def test_undotted_codes_stored_as_numbers_are_refused(kind, tmp_path):
    tables = edge_tables()
    del tables["admissions"]
    study, stays = write_study(tmp_path, tables), typed("admissions").with_columns(pl.col("dx1").cast(pl.Int64))
    path = tmp_path / "extract" / f"admissions.{kind}"
    stays.write_parquet(path) if kind == "parquet" else write_workbook(path, {"All": stays})
    assert re.search(r"column 'dx1', row \d: .*leading zeros are lost", refusal(study))


@pytest.mark.parametrize("written", ["51881.0", "51,881", "51 881", "5.1881E+04"])
def test_undotted_codes_formatted_as_numbers_are_refused(written, tmp_path):
    assert "leading zeros are lost" in refusal(write_study(tmp_path, changed("er_visits", 0, dx1=written)))


def test_a_formula_error_is_not_read_as_alive(tmp_path):
    tables = edge_tables()
    study = write_study(tmp_path, {"admissions": tables["admissions"]})
    with xlsxwriter.Workbook(tmp_path / "extract" / "patients.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 1, ["patient_id", "sex", "birth_date", "death_date"])
        sheet.write_row(1, 1, ["plain", "F", "1940-06-15"])
        sheet.write_formula(1, 4, "=1/0", None, "#DIV/0!")
    assert "column 'death_date', row 2: the cell holds a formula error" in refusal(study)


@pytest.mark.slow
def test_a_zero_led_code_after_row_100000_keeps_its_zero(tmp_path):
    tables = edge_tables()
    filler = tables["admissions"][0] | {"patient_id": "out_no_covid", "dx1": "4019"}
    for row in tables["admissions"]:
        row["dx1"] = row["dx1"].replace("01882", "0930")  # scores nothing as 093.0, and nothing as 930
    tables["admissions"][0]["dx2"] = "07054"  # liver disease, 8; 7054 is nothing
    tables["admissions"][:0] = [filler | {"admission_id": f"F{n}", "dx2": "4019"} for n in range(110_000)]
    assert built(write_study(tmp_path, tables)).by_patient("mcs")["plain"] == "12"


def test_tuberculosis_is_not_bladder_cancer(tmp_path):
    reading = built(write_study(tmp_path, changed("admissions", 0, dx2="18.82", dx3="174.9")))
    assert reading.by_patient("mcs")["plain"] == "24"  # 4 + 10 + 10; as 188.2 it would be 14


def test_empty_and_foreign_codes_match_nothing_and_are_counted(tmp_path):
    tables = changed("admissions", 0, dx2=" ", dx3=".", dx4="-", dx5="I50.9", dx6="4280X")
    tables["dispensings"].append({"patient_id": "plain", "dispensing_date": "2019-01-01", "atc": ""})
    err = assert_edge_cohort(write_study(tmp_path, tables)).messages
    assert "admissions.csv, column 'dx5', row 2: a code is ICD-10" in err
    assert "malformed_codes: 1 of" in err


def test_numeric_ids_link_unless_they_lost_zeros(tmp_path):
    tables = edge_tables()
    numbers = {row["patient_id"]: n for n, row in enumerate(tables["patients"], 1)}
    study = write_study(
        tmp_path, {"patients": [row | {"patient_id": numbers[row["patient_id"]]} for row in tables["patients"]]}
    )
    typed("admissions").with_columns(pl.col("patient_id").replace_strict(numbers).cast(pl.Float64)).write_parquet(
        tmp_path / "extract" / "admissions.parquet"
    )
    assert len(built(study).rows) == 29
    write_study(
        tmp_path, {"patients": [row | {"patient_id": f"{numbers[row['patient_id']]:04}"} for row in tables["patients"]]}
    )
    assert "column 'patient_id', row 1: the id matches a patient only if leading zeros" in refusal(study)


@pytest.mark.parametrize(
    ("table", "row", "cells", "message"),
    [
        (
            "patients",
            3,
            {"patient_id": "1.23457E+11"},
            "patients.csv, column 'patient_id', row 5: a spreadsheet has rounded",
        ),
        ("patients", 3, {"birth_date": "15/06/15"}, "column 'birth_date', row 5: a two-digit birth year"),
        (
            "patients",
            3,
            {"death_date": "08/06/2020"},
            "column 'death_date', row 5: the dates do not show whether the day or the month is first. Set date_order",
        ),
        ("admissions", 3, {"hospital_id": "30901"}, "'030901' and '30901' differ only in leading zeros"),
        ("admissions", 3, {"dx6": "x" * 1_100_000}, "row 5: the line is over 1,000,000 bytes"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(table, row, cells, message, tmp_path):
    assert re.search(message, refusal(write_study(tmp_path, changed(table, row, **cells))))


@pytest.mark.slow
def test_the_order_of_dates_comes_from_other_columns_or_the_study(tmp_path):
    tables = changed("patients", 3, death_date="08/06/2020")
    assert_edge_cohort(write_study(tmp_path, tables, extract='date_order = "dmy"'))
    tables["patients"][0]["birth_date"] = "15/06/1940"
    assert_edge_cohort(write_study(tmp_path, tables))
    tables["patients"][1]["birth_date"] = "06/15/1940"
    assert "row 3: the month comes first here" in refusal(write_study(tmp_path, tables))


def test_every_missing_column_is_named_at_once_and_can_be_mapped(tmp_path):
    study, folder = write_study(tmp_path, edge_tables()), tmp_path / "extract"
    (folder / "patients.csv").write_text(text_of("patients").replace("birth_date", "birthday", 1))
    (folder / "admissions.csv").unlink()
    (folder / "ricoveri.csv").write_text(text_of("admissions").replace("dx", "diag").replace(",0,0,", ",0,9,"))
    message = refusal(study)
    assert "no column 'birth_date'. Did you mean 'birthday'?" in message
    assert "has no table 'admissions'" in message
    mapping = """[extract.tables.patients]\nbirth_date = "birthday"
[extract.tables.admissions]\nfile = "ricoveri"\ndiagnoses = "diag#"\ntransfer = { values = { 9 = 0 } }"""
    assert_edge_records(write_study(tmp_path, more=mapping))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("patients.csv", b"", "is empty"),
        ("patients.csv", b"plain,F,1940-06-15,\n", "no header row"),
        ("patients.csv", b"patient_id,sex,birth_date,death_date,sex\n", "more than one column"),
        (
            "patients.csv",
            b'patient_id,sex,birth_date,death_date\nsecret,"F,1940-06-15,\nb,F,,\n',
            "a quote is out of place",
        ),
        ("patients.csv", b'patient_id,sex,birth_date,death_date\na,F,,\nb,F,,"\nsecret,F,,\n', "row 3: a quote is out"),
        (
            "patients.csv",
            b"patient_id,sex,birth_date,death_date\na,F,,\n" + b"secret," * 12 + b"\n",
            "near row 3: a row has many more cells",
        ),
        ("patients.csv", b"patient_id," * 2001, "the limit is 2,000"),
        ("patients.csv.gz", gzip.compress(text_of("patients").encode())[:-30], "damaged or incomplete"),
        ("patients.parquet", b"not parquet", "is damaged"),
        ("patients.xlsx", b"not a workbook", "is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_broken_files_are_refused_without_quoting_a_row(name, content, message, tmp_path):
    study = write_study(tmp_path, {"admissions": edge_tables()["admissions"]})
    (tmp_path / "extract" / name).write_bytes(content)
    found = refusal(study)
    assert message in found
    assert not re.search("secret|1940", found)


def test_a_huge_workbook_is_refused_before_it_is_read(tmp_path):
    study = write_study(tmp_path, {"admissions": edge_tables()["admissions"]})
    with xlsxwriter.Workbook(tmp_path / "extract" / "patients.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, "patient_id")
        sheet.write(1_000_000, 16_000, datetime(2020, 1, 1))
    assert "50,000,000 cells" in refusal(study)


def test_spilled_data_is_removed_even_after_a_killed_process(tmp_path):
    (left := tmp_path / "spill" / "frailmix-spill-old").mkdir(parents=True)
    (left / "text_1.csv").write_text("plain")
    support.assert_edge_cohort(
        write_study(
            tmp_path, edge_tables(), more='[resources]\nspill_folder = "spill"\nthreads = 1\nmemory_limit = "500MB"'
        )
    )
    assert list((tmp_path / "spill").iterdir()) == []


TABLE = (
    "Time;Status;Hospital;Dose\n1,5;Sì;01;1.250,5\n2,25;No;02;300\n0,75;Sì;01;NA\n4;Sì;02;2.000\n3;No;3;10,5\n"
    "5;Sì;3;700\n"
)


def test_fit_reads_a_table_with_the_same_reader(tmp_path):
    (tmp_path / "saved.csv").write_bytes(f"Tabella\n\n{TABLE}".encode("cp1252"))
    (tmp_path / "clean.csv").write_text(
        "time,status,hospital,dose\n1.5,1,01,1250.5\n2.25,0,02,300\n0.75,1,01,\n4,1,02,2000\n3,0,3,10.5\n5,1,3,700\n"
    )
    for name in ("saved", "clean"):
        outcome = cli(
            "fit", tmp_path / f"{name}.csv", "--out", tmp_path / name, "--clusters=1", "--regressors=dose", "--jobs=1"
        )
        assert "'dose' were used for the verdicts on whole hospitals, but not for the model (1 row)" in outcome.err
    assert (tmp_path / "saved" / "parameters.csv").read_bytes() == (tmp_path / "clean" / "parameters.csv").read_bytes()
    assert [row["group"] for row in read_rows(tmp_path / "saved" / "frailties.csv")] == ["01", "02", "3"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE.replace("\n4;", "\n\n-4;"), "t.csv, column 'Time', row 6: the time is negative"),
        (TABLE.replace("300", "3oo"), "t.csv, column 'Dose', row 3: the value is not a number"),
        (TABLE.replace("No", "2"), "column 'Status', row 3: an event must be"),
        ("time;status;hospital;dose\n1;1;a;1,250\n2;1;a;3\n", "row 2: it is not clear whether the decimal mark"),
        (TABLE + "1;1;1;1;1\n", "row 8: the row has more cells"),
    ],
)
def test_a_bad_cell_of_a_table_is_named_by_its_place_in_the_file(content, message, tmp_path):
    (tmp_path / "t.csv").write_text(content, encoding="utf-8")
    outcome = cli("fit", tmp_path / "t.csv", "--out", tmp_path, "--regressors=dose", "--json")
    assert (outcome.status, outcome.json["exit_status"]) == (2, 2)
    assert message in outcome.err
