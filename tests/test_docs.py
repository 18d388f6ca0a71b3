"""The manual's commands and examples run, and its references match the code."""

import json
import re
import shlex
import shutil
import subprocess

import pytest
from support import COMMAND, ROOT, TWO_KINDS, cli, fit, publish, read_rows, two_kinds

from frailmix.cli.main import app
from frailmix.flows.study.loading import load_study
from frailmix.flows.study.study_file import keys_of, sections
from frailmix.model import FrailtyCWM
from frailmix.validation.rules import RULES

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(name):
    return (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")


def blocks(language):
    return [
        block
        for page in PAGES
        for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    ]


def settings_rows(section):
    for key, field in keys_of(section).items():
        shown = json.dumps(field.default, default=str) if field.default not in (None, (), {}) else ""
        shown = re.sub(r'^"(\d{4}-.*)"$', r"\1", shown)
        yield f"| `{key}` | {'required' if field.is_required() else shown and f'`{shown}`'} | {field.description} |"


@pytest.mark.parametrize("section", sections())
def test_the_settings_reference_is_the_settings_classes(section):
    written = text("settings").split(f"\n## {section}\n")[1].split("\n## ")[0]
    assert [line for line in written.splitlines() if line.startswith("| `")] == list(settings_rows(section))


def test_every_rule_command_column_and_attribute_is_documented():
    assert [rule for rule in RULES if f"`{rule}`" not in text("input")] == []
    assert [
        one for one in app.registered_commands if f"`frailmix {one.callback.__name__}" not in text("operation")
    ] == []
    assert [
        name
        for name in dir(FrailtyCWM)
        if not name.startswith("_") and name != "fit" and f"`{name}" not in text("library")
    ] == []
    model = fit(two_kinds(), **TWO_KINDS, clusters=2, sensitivity=True)
    for name in (
        "grid",
        "parameters",
        "clusters",
        "frailties",
        "hospitals",
        "trace",
        "starts",
        "sensitivity",
        "profile_verdicts",
        "performance",
        "calibration",
        "profile_checks",
    ):
        assert f"| `{name}.csv` | `{', '.join(getattr(model, f'{name}_').columns)}`" in text("outputs")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.filterwarnings("ignore::frailmix.model.FitWarning")
@pytest.mark.slow
def test_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block in blocks("python"):
        exec(block, names := {})
        assert names["model"].n_clusters_ == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")  # from within Jupyter
def test_the_notebook_runs_and_is_stored_with_its_pictures(tmp_path):
    import nbformat
    from nbclient import NotebookClient

    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
        assert [output for output in outputs if output.get("name") == "stderr"] == []
        return sum("image/png" in output.get("data", ()) for output in outputs)

    notebook = nbformat.read(ROOT / "docs" / "hospitals.ipynb", 4)
    stored = pictures(notebook)
    notebook.cells.append(nbformat.v4.new_code_cell('assert named["group"].tolist() == ["H07"]'))
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == stored >= 5


def test_study_examples_load(tmp_path):
    for block in blocks("toml"):
        (tmp_path / "study.toml").write_text(block, encoding="utf-8")
        assert load_study(tmp_path).extract


@pytest.mark.slow
def test_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks("sh")).splitlines():
        arguments = shlex.split(line, comments=True)[1:]
        if arguments[0] == "run":  # Prefect's embedded server needs a process of its own
            done = subprocess.run([COMMAND, *arguments], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
        else:
            assert (outcome := cli(*arguments)).status == 0, outcome.err
        if line.startswith("frailmix synth"):  # the demo's test fits the default grid to the same records
            small = '[model]\nclusters = 2\nbaseline = "lognormal"\nstarts = 1\nsensitivity = false\njobs = 1'
            (study := tmp_path / "study" / "study.toml").write_text(study.read_text().replace("[model]", small))
    assert len((tmp_path / "study" / "predictions.csv").read_text().splitlines()) == 3087


@pytest.mark.slow
def test_the_stroke_trial_example_publishes_a_report(public_data, tmp_path):
    shutil.copy(ROOT / "docs" / "examples" / "stroke-trial.toml", tmp_path / "study.toml")
    shutil.copy(public_data / "survival" / "ist.csv", tmp_path)
    study = (tmp_path / "study.toml").read_text(encoding="utf-8")
    small = '[model]\nclusters = 2\nbaseline = "lognormal"\nstarts = 1\nsensitivity = false\njobs = 1'
    (tmp_path / "study.toml").write_text(study.replace("[model]", small), encoding="utf-8")  # the grid takes a minute
    hospitals = read_rows(publish(tmp_path / "study.toml") / "release" / "tables" / "hospitals.csv")
    flags = {row["group"]: row["flag"] for row in hospitals}
    assert (len(flags), flags["342"], flags["39"]) == (118, "higher", "none")
