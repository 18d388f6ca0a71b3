"""Text in more than one encoding, or in another code page than the usual one."""

import codecs
import gzip

import pandas as pd
import polars as pl
import pyreadstat
import pytest
from reading import read_columns
from writers import FILE_WRITERS

from frailmix.common.user_errors import InputError


def hospitals(path, **settings):
    table = read_columns(path, {"x": "hospital"}, **settings)
    return table.frame["x"].to_list(), table.notes


@pytest.mark.parametrize("start", [b"", codecs.BOM_UTF8])
@pytest.mark.parametrize("encodings", [("utf-8", "cp1252"), ("cp1252", "utf-8")])
@pytest.mark.parametrize("ending", ["csv", "csv.gz"])
def test_rows_in_two_encodings(start, encodings, ending, tmp_path):
    content = start + b"x,y\r\nAlba,1\r\n" + b"".join("Forlì,2\r\n".encode(name) for name in encodings)
    (path := tmp_path / f"t.{ending}").write_bytes(gzip.compress(content) if "gz" in ending else content)
    names, (note,) = hospitals(path)
    assert names == ["Alba", "Forlì", "Forlì"]
    assert note.startswith(f"t.{ending}, row {3 + encodings.index('cp1252')}: the text is not UTF-8")


@pytest.mark.parametrize("separator", [b",", b"|"])
def test_two_encodings_in_one_row(separator, tmp_path):
    (path := tmp_path / "t.csv").write_bytes(b"x,y\nForl\xc3\xac,Citt\xe0\n".replace(b",", separator))
    assert read_columns(path, {"x": "hospital", "y": "level"}).frame.rows() == [("Forlì", "Città")]


def test_encodings_that_lie_far_apart_in_a_large_file(tmp_path):
    (path := tmp_path / "t.csv").write_bytes(b"x\nForl\xec\n" + b"Alba\n" * 450_000 + b"Forl\xc3\xac\n")
    assert set(hospitals(path)[0]) == {"Alba", "Forlì"}


def test_a_code_page_is_warned_of_until_it_is_named(tmp_path):
    (path := tmp_path / "t.csv").write_bytes("x\nAlba\nForlì\n".encode("cp1252"))
    assert (
        'row 3: the text is not UTF-8, so it was read as cp1252. If that is right, set encoding = "cp1252"'
        in (hospitals(path)[1][0])
    )
    assert hospitals(path, encoding="cp1252") == (["Alba", "Forlì"], [])


@pytest.mark.parametrize(("name", "encoding"), [("Пловдив", "cp1251"), ("Λάρισα", "cp1253")])
def test_another_alphabet_is_refused_until_its_code_page_is_named(name, encoding, tmp_path):
    (path := tmp_path / "t.csv").write_bytes(f"x\n{name}\n".encode(encoding))
    with pytest.raises(InputError, match=r"row 2: .* seems to be in another alphabet"):
        hospitals(path)
    assert hospitals(path, encoding=encoding) == ([name], [])


def test_western_names_with_many_accents_pass(tmp_path):
    names = ["Þórðarhöfn", "Jäääär", "Hôpital Créée", "São João", "Größenwäßer", "Łódź"]
    (path := tmp_path / "t.csv").write_text("\n".join(["x", *names]), encoding="utf-8")
    assert hospitals(path) == (names, [])


@pytest.mark.parametrize(
    ("name", "encoding"), [("Forlì", "utf-8"), ("Città", "utf-8"), ("Città Alta", "utf-8"), ("Łódź", "cp1250")]
)
def test_a_name_that_was_misread_before_it_came_splits_no_hospital(name, encoding, tmp_path):
    (path := tmp_path / "t.csv").write_text(f"x\n{name}\n{name.encode(encoding).decode('cp1252')}\n", encoding="utf-8")
    with pytest.raises(InputError, match=f"row 3: .* is '{name}' in the wrong encoding"):
        hospitals(path)


@pytest.mark.parametrize("compared_cells", [1, 30_000])
@pytest.mark.parametrize("ending", ["dta", "xpt", "sav", "sas7bdat"])
@pytest.mark.parametrize("others", [["Alba"], ["Forlì"]])
def test_a_code_page_in_a_file_that_should_be_utf8(others, ending, compared_cells, tmp_path, monkeypatch):
    monkeypatch.setattr("frailmix.intake.formats.statistics.quick_rows._COMPARED_CELLS", compared_cells)
    FILE_WRITERS[f".{ending}"](pl.DataFrame({"x": ["H1", "H2", *others, "ForlQ"]}), path := tmp_path / f"t.{ending}")
    path.write_bytes(path.read_bytes().replace(b"ForlQ", b"Forl\xec"))
    names, (note,) = hospitals(path)
    assert names == ["H1", "H2", *others, "Forlì"]
    assert note.startswith(f"t.{ending}, column 'x', row 4: the text is not UTF-8")


@pytest.mark.parametrize("compared_cells", [1, 30_000])
def test_utf8_in_a_file_that_states_a_code_page(compared_cells, tmp_path, monkeypatch):
    monkeypatch.setattr("frailmix.intake.formats.statistics.quick_rows._COMPARED_CELLS", compared_cells)
    pyreadstat.write_sav(pd.DataFrame({"x": ["Alba", "Alba", "Łódź", "QQQQ"]}), path := tmp_path / "t.sav")
    content = path.read_bytes().replace(b"QQQQ", "Łódź".encode("cp1250"))
    content = content.replace((65001).to_bytes(4, "little"), (1250).to_bytes(4, "little"))
    path.write_bytes(content.replace(b"\x05\0\0\0UTF-8", b"\x0c\0\0\0windows-1250"))
    assert hospitals(path)[0] == ["Alba", "Alba", "Łódź", "Łódź"]


def test_accents_in_names_labels_and_long_texts(tmp_path):
    frame = pd.DataFrame({"città": pd.Categorical(["Forlì"]), "x": ["Łódź"]})
    frame.to_stata(path := tmp_path / "t.dta", version=118, convert_strl=["x"])
    table = read_columns(path, {"città": "hospital", "x": "level"})
    assert (table.frame.rows(), table.notes) == ([("Forlì", "Łódź")], [])


def test_a_text_that_was_cut_inside_a_character(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"x": ["ПловдивQ"]}), path := tmp_path / "t.xpt")
    path.write_bytes(path.read_bytes().replace(b"\xb2Q", b"\xb2\xd1"))
    assert hospitals(path) == (["Пловдив"], [])


@pytest.mark.parametrize("ending", ["csv", "dta"])
def test_letters_of_a_code_page_that_happen_to_be_valid_utf8(ending, tmp_path):
    names = ["MNÍŠEK", "PLZEŇ", "MĚŠICE"]
    FILE_WRITERS[f".{ending}"](pl.DataFrame({"x": ["Q" * 6, "R" * 5, "S" * 6]}), path := tmp_path / f"t.{ending}")
    for letter, name in zip(b"QRS", names, strict=True):
        path.write_bytes(path.read_bytes().replace(bytes([letter]) * len(name), name.encode("cp1250")))
    assert hospitals(path, encoding="cp1250") == (names, [])


def test_another_alphabet_in_utf8_stays_so_beside_a_code_page(tmp_path):
    (path := tmp_path / "t.csv").write_bytes("x\nForlì\n".encode("cp1252") + "Пловдив A\nIași\n".encode())
    assert hospitals(path)[0] == ["Forlì", "Пловдив A", "Iași"]
