"""`frailmix cohort` on a region's records, beside DuckDB merely reading the same columns.

python benchmarks/cohort_speed.py [RESIDENTS]     10 million by default, in Parquet, and a tenth of that in CSV
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import duckdb

from common import least, measure, show

TABLES = ("patients", "admissions", "er_visits", "dispensings")


def bare(extract: Path, kind: str) -> None:
    """Parquet: hash every value, since a count would come from the footers. CSV: load it as text."""
    with duckdb.connect() as db:
        db.execute("SET enable_progress_bar = false")
        for table in TABLES:
            files = str(extract / table / f"*.{kind}" if (extract / table).is_dir() else extract / f"{table}.{kind}")
            if kind == "parquet":
                db.execute("SELECT bit_xor(hash(COLUMNS(*))) FROM read_parquet(?)", [files]).fetchall()
            else:
                db.execute(f"CREATE TABLE {table} AS FROM read_csv(?, all_varchar = true)", [files])


def compared(label: str, folder: Path, kind: str) -> list[str]:
    """The best of three each, taken in turns, since a shared machine's speed drifts."""
    pairs = [
        (least(lambda: bare(folder / "extract", kind), 1), measure("cohort", folder, "--out", folder / "out"))
        for _ in range(3)
    ]
    scan, cohort = map(min, zip(*pairs, strict=True))
    assert len((folder / "out" / "cohort.csv").read_text().splitlines()) == 3087
    return [
        label,
        str(cohort),
        f"{scan:.1f} s",
        f"{cohort.seconds / scan:.1f}",
    ]


def rows(residents: int, kind: str) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        written = measure("synth", folder, "--residents", residents, "--format", kind)
        with (folder / "study.toml").open("a") as study:
            study.write('\n[resources]\nmemory_limit = "3GB"\n')
        yield [*compared(f"{residents:,} residents, {kind}", folder, kind), str(written)]
        if kind == "parquet" and (drugs := folder / "extract" / "dispensings").is_dir():
            stranger = "SELECT 'nobody' AS patient_id, DATE '2020-01-01' AS dispensing_date, 'C10AA05' AS atc"
            duckdb.sql(stranger).write_parquet(str(drugs / "000.parquet"))
            yield [*compared("The same, with a dispensing of an unknown patient", folder, kind), ""]


if __name__ == "__main__":
    size = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000
    show(
        ["Extract", "`frailmix cohort`", "DuckDB alone", "Ratio", "`frailmix synth`"],
        [*rows(size, "parquet"), *rows(size // 10, "csv")],
    )
