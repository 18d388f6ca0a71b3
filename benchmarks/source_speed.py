"""`frailmix cohort` on one extract in several formats and databases, and the refusal of a zip bomb.

.ci/databases python benchmarks/source_speed.py [RESIDENTS]     a million by default
"""

import os
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

import polars as pl
import psycopg
import pymysql
from polars_readstat import write_readstat, write_xpt

from common import measure, show

TABLES = ("patients", "admissions", "er_visits", "dispensings")
LIMIT = '\n[resources]\nmemory_limit = "1GB"\n'
WRITERS = {
    "CSV": (".csv", pl.DataFrame.write_csv),
    "SAS transport": (".xpt", write_xpt),
    "SPSS": (".sav", write_readstat),
    "Stata": (".dta", write_readstat),
}


def table(folder: Path, name: str) -> pl.DataFrame:
    path = folder / "extract" / name
    return pl.read_parquet(path if path.is_dir() else path.with_suffix(".parquet"))


def creating(name: str, frame: pl.DataFrame) -> str:
    kinds = {
        key: "date" if kind == pl.Date else "int" if kind.is_integer() else "text" for key, kind in frame.schema.items()
    }
    return f"CREATE TABLE {name} ({', '.join(map(' '.join, kinds.items()))})"


def load_mariadb(folder: Path, server: str) -> None:
    parts = urlsplit(server)
    login = {"host": parts.hostname, "port": parts.port, "user": parts.username, "password": parts.password}
    with pymysql.connect(**login, autocommit=True, local_infile=True) as connection, connection.cursor() as cursor:
        cursor.execute("CREATE DATABASE office")
        cursor.execute("USE office")
        for name in TABLES:
            frame = table(folder, name)
            frame.write_csv(
                path := folder / "rows.tsv", separator="\t", null_value=r"\N", include_header=False, quote_style="never"
            )
            cursor.execute(creating(name, frame))
            cursor.execute(f"LOAD DATA LOCAL INFILE %s INTO TABLE {name}", [str(path)])


def load_postgres(folder: Path, server: str) -> None:
    with psycopg.connect(server, autocommit=True) as connection:
        for name in TABLES:
            frame = table(folder, name)
            connection.execute(creating(name, frame))
            with connection.cursor().copy(f"COPY {name} FROM STDIN (FORMAT csv)") as copy:
                for part in frame.iter_slices(500_000):
                    copy.write(part.write_csv(include_header=False))
        connection.execute("VACUUM ANALYZE")


def timed(label: str, folder: Path, source: str, status: int = 0, **options: object) -> list[str]:
    study = folder / "other.toml"
    study.write_text((folder / "study.toml").read_text().replace('path = "extract"', source) + LIMIT)
    found = measure("cohort", study, "--out", folder / "out", status=status, **options)
    if status == 0:
        assert (folder / "out" / "cohort.csv").read_bytes() == (folder / "expected" / "cohort.csv").read_bytes()
    return [label, f"{found.seconds:.1f} s", f"{found.megabytes:,.0f} MB"]


def timed_server(label: str, folder: Path, server: str) -> list[str]:
    password = urlsplit(server).password or ""
    url = f'url = "{server.replace(f":{password}", "")}"'
    return timed(label, folder, url, env=os.environ | {"FRAILMIX_DATABASE_PASSWORD": password})


def rows(folder: Path, residents: int) -> Iterator[list[str]]:
    measure("synth", folder, "--residents", residents, "--format", "parquet")
    measure("cohort", folder, "--out", folder / "expected")
    yield timed("Parquet", folder, 'path = "extract"')

    for label, (ending, write) in WRITERS.items():
        (folder / "files").mkdir()
        for name in TABLES:
            write(table(folder, name), folder / "files" / f"{name}{ending}")
        yield timed(label, folder, 'path = "files"')
        shutil.rmtree(folder / "files")

    load_postgres(folder, server := os.environ["FRAILMIX_TEST_POSTGRES"])
    yield timed_server("PostgreSQL", folder, server)
    load_mariadb(folder, server := os.environ["FRAILMIX_TEST_MARIADB"])
    yield timed_server("MariaDB", folder, f"{server}/office")

    with (
        zipfile.ZipFile(folder / "bomb.zip", "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("patients.csv", "w") as file,
    ):
        for _ in range(1100):
            file.write(b"0" * 1_000_000)
    yield timed("Refusing a zip of 1 MB that unpacks to 1.1 GB", folder, 'path = "bomb.zip"', status=2)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        size = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
        show(["Source", "`frailmix cohort`", "Peak memory"], rows(Path(temporary), size))
