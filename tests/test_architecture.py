import ast
import re
import shutil
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from support import COMMAND, ROOT, cli

import frailmix.model

SETUP = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
PACKAGES = {folder: package for package, folder in SETUP["package-dir"].items()}


def sources(part):
    return [path for path in (ROOT / part).rglob("*.*") if "__pycache__" not in path.parts]


def package_of(folder):
    part, *rest = folder.relative_to(ROOT).parts
    return ".".join([PACKAGES[part], *rest])


def outside_imports(part):
    found = set()
    for path in (ROOT / part).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                found.add(node.module.partition(".")[0])
    return found


def test_import_linter_holds_the_layers(tmp_path):
    """It follows folders and not pyproject.toml's mapping, so it is given the source as that is installed."""
    for part, package in PACKAGES.items():
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / part, tmp_path.joinpath(*package.split(".")), ignore=ignored, dirs_exist_ok=True)

    def lint():
        command = [Path(COMMAND).with_name("lint-imports"), "--no-cache", "--config", ROOT / "pyproject.toml"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert (clean := lint()).returncode == 0, clean.stdout + clean.stderr
    (tmp_path / "frailmix" / "model" / "numerics" / "upwards.py").write_text("from ..data import columns")
    (tmp_path / "frailmix" / "model" / "hospitals" / "across.py").write_text("from ..mixture import fitted")
    broken = lint().stdout
    assert "Layers of the model BROKEN" in broken
    assert "The mixture and the hospitals do not import each other BROKEN" in broken


@pytest.mark.parametrize("part", PACKAGES)
def test_each_part_keeps_to_its_own_libraries(part):
    found = outside_imports(part)
    assert "frailmix" not in found
    assert ("prefect" in found) == (part == "flows")
    assert ("duckdb" in found) == (part == "intake")
    assert not found & {"fcntl", "resource", "pwd", "grp", "termios", "signal"}


def test_every_source_file_goes_into_the_wheel():
    for part, package in PACKAGES.items():
        for path in sources(part):
            if path.suffix == ".py":
                assert package_of(path.parent) in SETUP["packages"]
            else:
                assert any(path.match(pattern) for pattern in SETUP["package-data"][package])


def test_frailmix_is_a_package_with_a_version():
    assert frailmix.FrailtyCWM is frailmix.model.FrailtyCWM
    assert frailmix.__version__ == metadata.version("frailmix")
    assert f"version: {frailmix.__version__}" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    shown = subprocess.check_output([sys.executable, "-m", "frailmix", "--version"], text=True)
    assert shown == f"frailmix {frailmix.__version__}\n"


def test_help_and_study_files_need_no_heavy_import():
    code = (
        "import sys, frailmix.cli.main; a = set(sys.modules); import frailmix.flows.study.study_file; "
        "print(*a, '|', *sys.modules)"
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
        ("[cohort]\ncovid_from = 2022-01-01", "its first day, 2022-01-01, is after its last"),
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
