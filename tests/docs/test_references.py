"""The manual's reference pages match the code."""

import inspect
import re
import runpy

import typer
from support import ROOT, TWO_KINDS, fit, two_kinds
from surface import public_members

import frailmix
from frailmix.cli.main import app
from frailmix.cohort.preset_files import preset_names
from frailmix.intake.layout import layout_names
from frailmix.validation.rules import RULES


def text(name):
    return (ROOT / "docs" / "reference" / f"{name}.md").read_text(encoding="utf-8")


def public_names():
    """Each under the name by which a user reaches it."""
    names = {name: getattr(frailmix, name) for name in frailmix.__all__ if name not in ("__version__", "datasets")}
    names |= {f"datasets.{name}": getattr(frailmix.datasets, name) for name in frailmix.datasets.__all__}
    return names | public_members()


def test_the_settings_reference_is_up_to_date():
    """`make docs` writes it again."""
    with_tables = runpy.run_path(ROOT / "docs" / "settings_reference.py")["with_tables"]
    emptied = re.sub(r"(?m)^\| `\w+` \|.*\|.*\|\n", "", text("settings"))
    assert with_tables(emptied) == text("settings")


def test_every_rule_preset_and_layout_is_documented():
    assert [rule for rule in RULES if f"`{rule}`" not in text("data-quality")] == []
    assert [name for name in preset_names() if f"| `{name}` |" not in text("presets")] == []
    assert [name for name in layout_names() if not re.search(f'`(layout = ")?{name}"?`', text("layouts"))] == []


def test_every_command_is_documented_with_options_that_it_has():
    commands = typer.main.get_command(app).commands
    documented = dict(re.findall(r"^\| `frailmix (\w+)(.*?)`", text("commands"), re.MULTILINE))
    assert documented.keys() == commands.keys()
    for name, usage in documented.items():
        assert set(re.findall(r"--[\w-]+", usage)) <= {flag for one in commands[name].params for flag in one.opts}


def test_the_library_reference_has_exactly_the_public_names():
    documented = re.findall(r"^\.\. auto\w+:: frailmix\.([\w.]+)", text("library"), re.MULTILINE)
    assert sorted(documented) == sorted(public_names())


def test_every_public_function_says_what_it_returns():
    """tests/model/test_notebook_use.py checks their parameters, and runs their examples."""
    functions = {name: one for name, one in public_names().items() if inspect.isroutine(one)}
    giving = {name: one for name, one in functions.items() if inspect.signature(one).return_annotation is not None}
    assert [name for name, one in giving.items() if "Returns\n-------" not in inspect.getdoc(one)] == []


def test_the_columns_of_the_exact_tables_are_documented():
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
