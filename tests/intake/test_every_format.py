"""One extract, with blanks and bad cells anywhere in it, gives the same records and account in every format."""

import random
import shutil
from functools import cache

import pytest
from reading import built, opened, read
from support import edge_tables, write_study
from writers import FILE_WRITERS, positions, typed, write_duckdb, write_postgres, write_sqlite

pytestmark = pytest.mark.slow

SEEDS = (0, 1)
TOLERANT = "[validation]\nmax_set_aside = 1\nthresholds = { deaths_after_exit = 1 }"
SAME_AS = {".csv.gz": ".csv", ".arrow": ".parquet", ".arrows": ".parquet", ".zsav": ".sav"}
"""Formats whose reader must hand on exactly what another's does, so that one whole reading serves for both."""
BAD = {
    "date": ["2020-02-30", "soon", "1700-01-01", "2021-09-09", "9999-12-31"],
    "sex": ["X", "Sì"],
    "covid": ["2", "7"],
    "transfer": ["2"],
    "hospital_id": ["#REF!", "Città"],
    "patient_id": ["stranger", "plain"],
    "admission_id": ["S001"],
    "atc": ["0234", "A10"],
    "drg": ["0"],
}


@cache
def spoiled(seed):
    """Every column gets a blank. Under the first seed no date is turned to text, so that typed dates have them too."""
    draw, tables = random.Random(seed), edge_tables()
    for rows in tables.values():
        rows += [dict(draw.choice(rows)) for _ in range(4)]
        for name in rows[0]:
            kind = "date" if name.endswith("_date") else name
            bad = BAD.get(kind, ["I50.9", "4280X", "428.0"])[3 * (kind == "date" and seed == 0) :]
            for value in ("", draw.choice(["", *bad]), draw.choice(bad)):
                draw.choice(rows)[name] = value
    return {name: typed(rows) for name, rows in tables.items()}


def outcome_of(study):
    reading = read(study, with_records=True)
    assert not reading.stops, reading.messages
    counts = [count[:5] for count in reading.extract.counts if count.rule != "lost_zeros"]  # that one counts files
    rejected = sorted(reading.extract.rejected.select("table", "column", "rule").rows())
    return reading.records, counts, rejected, reading.extract.calendar.rows()


def in_files(frames, ending, folder):
    lines = ['date_origin = "sas"'] if ending == ".sas7bdat" else []
    if ending == ".dat":
        lines += [f"[extract.tables.{name}]\n{positions(frame)}" for name, frame in frames.items()]
    study = write_study(folder, extract="\n".join(lines), more=TOLERANT)
    for name, frame in frames.items():
        FILE_WRITERS[ending](frame, folder / "extract" / f"{name}{ending}")
    return study


@pytest.fixture(scope="module")
def from_csv(tmp_path_factory):
    return cache(lambda seed: outcome_of(in_files(spoiled(seed), ".csv", tmp_path_factory.mktemp("csv"))))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_cohort_is_left(seed, tmp_path):
    assert 5 < len(built(in_files(spoiled(seed), ".csv", tmp_path)).rows) < 30


@pytest.mark.parametrize("seed", SEEDS)
def test_the_blanks_are_found(seed, from_csv):
    _, counts, *_ = from_csv(seed)
    frames = spoiled(seed)
    for rule, table, column, _, failed in counts:
        if rule == "missing_value":
            cells = frames[table][column].cast(str)
            assert failed == cells.null_count() + (cells == "9999-12-31").sum()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("ending", "other"), SAME_AS.items())
def test_a_format_opens_exactly_as_another(ending, other, seed, tmp_path):
    for name, frame in spoiled(seed).items():
        FILE_WRITERS[ending](frame, one := tmp_path / f"{name}{ending}")
        FILE_WRITERS[other](frame, two := tmp_path / f"{name}{other}")
        assert opened(one, frame.columns) == opened(two, frame.columns)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("ending", [ending for ending in FILE_WRITERS if ending not in (".csv", *SAME_AS)])
def test_files(ending, seed, from_csv, tmp_path):
    if ending == ".sas7bdat" and not shutil.which("readstat"):
        pytest.skip("there is no readstat command to write the file; install Debian's readstat")
    assert outcome_of(in_files(spoiled(seed), ending, tmp_path)) == from_csv(seed)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("system", ["sqlite", "duckdb", "postgresql"])
def test_databases(system, seed, from_csv, tmp_path, request):
    if system == "postgresql":
        write_postgres(spoiled(seed), server := request.getfixturevalue("postgres"))
    else:
        {"sqlite": write_sqlite, "duckdb": write_duckdb}[system](spoiled(seed), tmp_path / "office.db")
    url = server.url if system == "postgresql" else f"{system}:///office.db"
    assert outcome_of(write_study(tmp_path, more=TOLERANT, source=f'url = "{url}"')) == from_csv(seed)
