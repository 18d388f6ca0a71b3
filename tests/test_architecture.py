import ast
import re
import subprocess
import sys
import tomllib

import pytest
from support import ROOT, cli

SETUP = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
PARTS = list(SETUP["package-dir"].values())


def imports(part):
    """The other parts, and the outside packages, that a part imports."""
    found = set()
    for path in (ROOT / part).rglob("*.py"):
        depth = len(path.relative_to(ROOT).parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level in (0, depth):
                found.add((node.module or node.names[0].name).partition(".")[0])
    return found


@pytest.mark.parametrize("part", PARTS)
def test_only_flows_and_cli_join_the_parts(part):
    found = imports(part)
    assert "frailmix" not in found
    assert ("prefect" in found) == (part == "flows")
    if part not in ("flows", "cli"):
        assert found & set(PARTS) <= ({"sql"} if part == "cohort" else set())
    assert ("duckdb" in found) == (part == "intake")
    assert not found & {"fcntl", "resource", "pwd", "grp", "termios", "signal"}


def test_every_source_file_goes_into_the_wheel():
    for path in (path for part in PARTS for path in (ROOT / part).rglob("*.*") if "__pycache__" not in path.parts):
        inside = path.relative_to(ROOT)
        if path.suffix == ".py":
            assert ".".join(["frailmix", *inside.parent.parts]) in SETUP["packages"]
        else:
            assert any(inside.match(pattern) for pattern in SETUP["package-data"][f"frailmix.{inside.parts[0]}"])


def test_help_and_study_files_need_no_heavy_import():
    code = (
        "import sys, frailmix.cli.main; a = set(sys.modules); import frailmix.flows.study; print(*a, '|', *sys.modules)"
    )
    for_help, for_study = (
        set(part.split()) for part in subprocess.check_output([sys.executable, "-c", code], text=True).split("|")
    )
    assert not for_help & {"numpy", "pydantic"}
    assert not for_study & {"prefect", "pandera", "great_expectations", "polars", "duckdb", "matplotlib"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[cohort]\nmin_hospital_patient = 3",
            r"\[cohort\] min_hospital_patient is not a setting. Did you mean 'min_hospital_patients'",
        ),
        ("[cohort]\nclusters = 3", r"It belongs under \[model\]"),
        ("[modle]\nclusters = 3", "Did you mean 'model'"),
        ("[cohort]\ndata_through = 20210930", "write the date as 2020-01-31"),
        ("[cohort]\ncovid_from = 2022-01-01", "covid_from is after covid_to"),
        ("[extract.patients]\nfile = 'a'", r"Did you mean \[extract.tables.patients\]"),
        ("[extract.tables.patients]\nbirthdate = 'a'", "Did you mean 'birth_date'"),
        ("layout = 'omopp'", "Did you mean 'omop'"),
        ("[table]\npath = 'a.csv'", r"either an \[extract\] or a \[table\]"),
        ('[cohort]\nmcs_file = "C:\\data\\mcs.csv"', "single quotes"),
        ("[validation]\nfatal = ['missing']", "'missing' is not a rule"),
    ],
)
def test_a_fault_in_the_study_file_is_named(text, message, tmp_path):
    (tmp_path / "study.toml").write_text(f"name = 'a'\n[extract]\npath = '.'\n{text}")
    outcome = cli("run", tmp_path)
    assert outcome.status == 2
    assert re.search(message, outcome.err)


def test_a_study_name_cannot_leave_its_folder(tmp_path):
    (tmp_path / "study.toml").write_text("name = '../elsewhere'\n[extract]\npath = '.'")
    assert "must suit a folder" in cli("run", tmp_path).err


def test_the_public_surface_is_the_recorded_one():
    """A line of the record may never go or change. Add one for each name that is meant to be kept."""
    found = subprocess.check_output([sys.executable, ROOT / "tests" / "surface.py"], text=True)
    assert set(found.splitlines()) == set((ROOT / "tests" / "stored" / "surface.txt").read_text().splitlines())
