"""Follow the manual's pages as a reader would. CONTRIBUTING.md says what is done with each kind of block."""

import contextlib
import os
import re
import runpy
import shlex
import shutil
import textwrap
import tomllib
from pathlib import Path
from unittest import mock

import pytest
import typer
from support import ROOT, cli, publish, read_rows, without_prefect, without_profiles

from frailmix.cli.main import app
from frailmix.flows.runtime.notifications import check_addresses
from frailmix.flows.study.programme import load_plan, studies_of

DOCS = ROOT / "docs"
README, TUTORIAL, LIBRARY_GUIDE = ROOT / "README.md", DOCS / "tutorial.md", DOCS / "how-to" / "use-the-library.md"
SMALL_MODEL = '[model]\nclusters = 2\nbaseline = "lognormal"\nstarts = 1\nsensitivity = false\njobs = 1'
# The tutorial says which model is selected, so it searches the whole default grid. The guides fit only that model.
WHOLE_GRID = "[model]\nsensitivity = false\njobs = 1"
PRACTICE_MODEL = SMALL_MODEL.replace("clusters = 2", "clusters = 1")
SMALL_OPTIONS = {"fit": ["--starts", 1, "--jobs", 1], "synth": ["--residents", 8000]}

# Apprise imports imghdr.
pytestmark = pytest.mark.filterwarnings("ignore::frailmix.model.FitWarning", "ignore:'imghdr':DeprecationWarning")


def blocks(page):
    fenced = re.findall(r"^( *)```(\S*)\n(.*?)^\1```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [(language, textwrap.dedent(block)) for _, language, block in fenced]


def has_examples(page):
    return any(language in ("sh", "toml", "python") for language, _ in blocks(page))


# The commands in measurements.md are benchmarks.
PAGES = [README, ROOT / "CONTRIBUTING.md", *sorted(set(DOCS.rglob("*.md")) - {DOCS / "measurements.md"})]
GUIDES = [page for page in PAGES if has_examples(page) and page not in (README, TUTORIAL, LIBRARY_GUIDE)]


def with_small_model(study, small=SMALL_MODEL):
    study = without_profiles(study)
    return study.replace("[model]", small) if "[model]" in study else f"{study}\n{small}\n"


def parse(command, arguments):
    """Have a command line read its arguments, without running it."""
    while hasattr(command, "commands"):
        command, arguments = command.commands[arguments[0]], arguments[1:]
    command.make_context(command.name, list(arguments))


def check_without_running(program, *arguments):
    """For a command that installs, that takes minutes, or that never returns."""
    match program, *arguments:
        case "frailmix", *_:
            parse(typer.main.get_command(app), arguments)
        case "dask", name, *rest:
            from distributed.cli import dask_scheduler, dask_worker

            parse({"scheduler": dask_scheduler, "worker": dask_worker}[name].main, rest)
        case "pip", name, *rest:
            from pip._internal.commands import create_command

            options, (requirement,) = create_command(name).parse_args(rest)
            project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
            assert set(re.findall(r"\[(\w+)\]", requirement)) <= project["optional-dependencies"].keys()
            assert all((ROOT / file).is_file() for file in options.constraints)
        case "prefect", *_:
            from prefect.cli import _app

            _app._app.parse_args(arguments, exit_on_error=False)
        case "make", target:
            assert f"\n{target}:" in (ROOT / "Makefile").read_text(encoding="utf-8")
        case "export", *assignments:
            with mock.patch.dict(os.environ, [one.split("=", 1) for one in assignments]):
                check_addresses()
        case ("python", "-m", "venv", ".venv") | ("source", ".venv/bin/activate"):
            pass
        case _:
            pytest.fail(f"No test knows the command {program} {arguments}")


class Reader:
    """Works through a page in the current folder."""

    def __init__(self, files=(), model=PRACTICE_MODEL):
        self.files, self.model = dict(files), model
        self.names, self.output = {}, None

    def follow(self, page):
        for language, block in blocks(page):
            if language == "sh":
                self.output = "".join(map(self.enter, filter(None, block.replace("\\\n", "").splitlines())))
            elif language == "text" and self.output is not None:
                self.expect(block)
            elif language == "toml":
                self.save(block)
            elif language == "python":
                exec(block, self.names)
        return self

    def enter(self, line):
        """Returns what the reader then has before them."""
        match words := shlex.split(line, comments=True):
            case ["python", script]:
                runpy.run_path(str(DOCS / "examples" / script))
                return "".join(path.read_text(encoding="utf-8") for path in Path("records").iterdir())
            case ["frailmix", name, *_] if name not in ("demo", "serve"):  # tests/flows runs those two
                outcome, status = self.frailmix(*words[1:]), re.search(r"# exits with (\d)", line)
                assert outcome.status == (int(status[1]) if status else 0), f"{line}\n{outcome.err}"
                return outcome.err + outcome.out
            case _:
                check_without_running(*words)
                return ""

    def frailmix(self, name, *arguments):
        with without_prefect() if name == "run" else contextlib.nullcontext():
            outcome = cli(name, *arguments, *SMALL_OPTIONS.get(name, ()))
        if name == "synth":  # the demo's test fits the default grid to the same records
            study = Path(arguments[0], "study.toml")
            model = PRACTICE_MODEL if "--preset" in arguments else SMALL_MODEL
            study.write_text(with_small_model(study.read_text(encoding="utf-8"), model), encoding="utf-8")
        return outcome

    def expect(self, block):
        for line in block.splitlines():
            pattern = ".*".join(map(re.escape, line.split("...")))
            assert re.search(f"^{pattern}$", self.output, re.MULTILINE), f"{line}\nis not in\n{self.output}"

    def save(self, block):
        heading = re.match(r"# (Add to )?(\S+\.toml)\n", block)
        name = heading[2] if heading else "example.toml"
        self.files[name] = text = f"{self.files[name]}\n{block}" if heading and heading[1] else block
        Path(name).write_text(text, encoding="utf-8")
        if "patients" not in tomllib.loads(text):  # that is a layout, which a later study reads
            assert all(study.extract or study.table for study in studies_of(load_plan(Path(name))))
            Path(name).write_text(with_small_model(text, self.model), encoding="utf-8")


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """The folder and the study files that the tutorial leaves."""
    with contextlib.chdir(folder := tmp_path_factory.mktemp("tutorial")):
        files = Reader(model=WHOLE_GRID).follow(TUTORIAL).files
        Path("heart.toml").write_text(with_small_model(files["heart.toml"], PRACTICE_MODEL), encoding="utf-8")
    return folder, files


@pytest.mark.slow
def test_the_tutorials_model_is_chosen_among_others(tutorial):
    (path,) = (tutorial[0] / "outputs" / "heart-attack").glob("2*/restricted/grid.csv")
    grid = read_rows(path)
    assert min(len({row[key] for row in grid}) for key in ("clusters", "baseline")) >= 3
    assert [(row["clusters"], row["baseline"]) for row in grid if row["selected"] == "true"] == [("1", "lognormal")]


@pytest.mark.slow
def test_the_tutorial_names_the_worse_hospital_as_the_directors_page_shows_it(tutorial):
    (run,) = (tutorial[0] / "outputs" / "heart-attack").glob("2*")
    (named,) = [row for row in read_rows(run / "release" / "tables" / "hospitals.csv") if row["flag"] != "none"]
    ratio = "{:.1f} ({:.1f} to {:.1f})".format(*(float(named[key]) for key in ("ratio", "ratio_lower", "ratio_upper")))
    reason = f"had about {named['events']} deaths, where about {float(named['typical_events']):.0f} were expected"
    rates = " | ".join(f"{float(named[key]):.1%}" for key in ("crude_rate", "standardised_mortality"))
    page = (DOCS / "reading-the-report.md").read_text(encoding="utf-8")
    assert f"| {named['group']} | ▲ higher | {named['patients']} | {rates} |" in page
    assert reason in page
    assert ratio in page

    templates = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "report" / "templates").glob("*.html"))
    templates = templates.replace("{{ words.events }}", "deaths").replace("{{ words.noun }}", "death")
    quoted = re.findall(r"^[|-] \*\*([A-Z][\w ]+)\*\*", page, re.MULTILINE) + re.findall(r'"([A-Z][\w ]+)"', page)
    assert len(quoted) >= 9
    assert [heading for heading in quoted if f">{heading}<" not in templates] == []


@pytest.mark.slow
@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.stem)
def test_a_page_can_be_followed_after_the_tutorial(page, tutorial, tmp_path, monkeypatch):
    folder, files = tutorial
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "work"))
    Reader(files).follow(page)
    if page.stem == "fit-a-table":
        assert len(read_rows(Path("predictions.csv"))) == len(read_rows(Path("cohort", "cohort.csv"))) == 2825


@pytest.mark.slow
@pytest.mark.parametrize("page", [README, LIBRARY_GUIDE], ids=lambda page: page.stem)
def test_a_page_can_be_followed_in_an_empty_folder(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert Reader().follow(page).names["model"].n_clusters_ == 3


def test_no_block_escapes_these_tests_by_its_language():
    languages = {language for page in PAGES for language, _ in blocks(page)}
    assert languages == {"sh", "text", "toml", "python", "{eval-rst}"}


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


@pytest.mark.slow
def test_the_stroke_trial_example_publishes_a_report(public_data, tmp_path):
    shutil.copy(ROOT / "docs" / "examples" / "stroke-trial.toml", tmp_path / "study.toml")
    shutil.copy(public_data / "survival" / "ist.csv", tmp_path)
    study = (tmp_path / "study.toml").read_text(encoding="utf-8")
    (tmp_path / "study.toml").write_text(with_small_model(study), encoding="utf-8")  # the grid takes a minute
    hospitals = read_rows(publish(tmp_path / "study.toml") / "release" / "tables" / "hospitals.csv")
    flags = {row["group"]: row["flag"] for row in hospitals}
    assert (len(flags), flags["342"], flags["39"]) == (118, "higher", "none")
