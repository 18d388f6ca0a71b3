"""One extract, with blanks and bad cells anywhere in it, gives the same records and account in every format."""

import random
from functools import cache

import pytest
from reading import built, opened, read
from support import edge_tables, write_study
from writers import (
    FILE_WRITERS,
    SPECIAL,
    positions,
    special_as_text,
    typed,
    write_duckdb,
    write_mariadb,
    write_postgres,
    write_sqlite,
    write_with_special_values,
)

pytestmark = pytest.mark.slow

SEEDS = (0, 1)
LAYOUTS = (
    ['tables.admissions.died = "died"'],
    ['tables.admissions.died = "died"', "tables.patients.death_date = false"],
)
"""For each seed. Under the second, only the stays' flags tell of deaths."""
TOLERANT = "[validation]\nmax_set_aside = 1\nthresholds = { deaths_after_exit = 1, contradicted_deaths = 1 }"
SAME_AS = {".csv.gz": ".csv", ".arrow": ".parquet", ".arrows": ".parquet", ".zsav": ".sav"}
"""Formats whose reader must hand on exactly what another's does, so that one whole reading serves for both."""
BAD = {
    "date": ["2020-02-30", "soon", "1700-01-01", "2021-09-09", "9999-12-31"],
    "sex": ["X", "Sì"],
    "covid": ["2", "7"],
    "transfer": ["2"],
    "died": ["2"],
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
    for row in tables["admissions"]:
        row["died"] = draw.choices(["0", "1", ""], [20, 1, 2])[0]
    for row in draw.sample(tables["admissions"], 4):
        row["hospital_id"] = "Forlì"
    for name in ("death_date", "exit_date") if seed == 0 else ():
        for row in draw.sample(tables["patients"], 3):
            row[name] = str(SPECIAL)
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


def mix_encodings(path):
    """Write one of a hospital's names in the other encoding, in the formats that do not enforce one."""
    content = path.read_bytes()
    if path.suffix == ".dat":
        old, new = "Forlì".encode("cp1252"), "Forlì".encode()
    else:
        old, new = "Forlì".encode(), "Forlì ".encode("cp1252")  # of the same length
    assert content.count(old) > 1
    path.write_bytes(content.replace(old, new, 1))


def in_files(seed, ending, folder):
    frames = spoiled(seed)
    lines = [*LAYOUTS[seed], *(['date_origin = "sas"'] if ending == ".sas7bdat" else [])]
    if ending == ".dat":
        lines += [f"tables.{name}.{positions(frame)}" for name, frame in frames.items()]
    study = write_study(folder, extract="\n".join(lines), more=TOLERANT)
    for name, frame in frames.items():
        write_with_special_values(frame, folder / "extract" / f"{name}{ending}", FILE_WRITERS[ending])
    if ending in (".csv", ".dat", ".dta", ".sas7bdat", ".sav", ".xpt"):
        mix_encodings(folder / "extract" / f"admissions{ending}")
    return study


@pytest.fixture(scope="module")
def from_csv(tmp_path_factory):
    return cache(lambda seed: outcome_of(in_files(seed, ".csv", tmp_path_factory.mktemp("csv"))))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_cohort_is_left(seed, tmp_path):
    assert 5 < len(built(in_files(seed, ".csv", tmp_path)).rows) < 30


@pytest.mark.parametrize("seed", SEEDS)
def test_the_blanks_are_found(seed, from_csv):
    _, counts, *_ = from_csv(seed)
    frames = spoiled(seed)
    for rule, table, column, _, failed in counts:
        if rule == "missing_value":
            cells = frames[table][column].cast(str)
            assert failed == cells.null_count() + (cells == "9999-12-31").sum()


def test_the_draws_hold_unknown_outcomes(from_csv):
    failed = {(rule, column) for seed in SEEDS for rule, _, column, _, count in from_csv(seed)[1] if count}
    assert {("special_missing_date", "death_date"), ("special_missing_date", "exit_date")} < failed
    assert ("blank_death_flag", "died") in failed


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
    assert outcome_of(in_files(seed, ending, tmp_path)) == from_csv(seed)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("system", ["sqlite", "duckdb", "postgres", "mariadb"])
def test_databases(system, seed, from_csv, tmp_path, request):
    frames = {name: special_as_text(frame) for name, frame in spoiled(seed).items()}
    if system in ("postgres", "mariadb"):
        {"postgres": write_postgres, "mariadb": write_mariadb}[system](
            frames, server := request.getfixturevalue(system)
        )
        url = server.url
    else:
        {"sqlite": write_sqlite, "duckdb": write_duckdb}[system](frames, tmp_path / "office.db")
        url = f"{system}:///office.db"
    study = write_study(tmp_path, extract="\n".join(LAYOUTS[seed]), more=TOLERANT, source=f'url = "{url}"')
    assert outcome_of(study) == from_csv(seed)
