"""All that a user's program can depend on, as lines of text. `python tests/surface.py` prints them."""

import inspect

import typer

import frailmix.model
from frailmix.cli.main import app
from frailmix.cohort.preset_files import HF_COVID_KEYS, preset_names, with_preset
from frailmix.cohort.settings import CohortSettings
from frailmix.common.native_tables import NATIVE_TABLES
from frailmix.flows.pipeline import refresh
from frailmix.flows.study.study_file import keys_of, sections
from frailmix.intake.layout import Column, RowFilter, Table, layout_names
from frailmix.model.mixture.families.laws import LAWS
from frailmix.model.mixture.families.spans import BASELINE_NAMES
from frailmix.validation.rules import RULES


def arguments(name, function):
    yield name
    for position, (key, one) in enumerate(inspect.signature(function).parameters.items()):
        if key not in ("self", "cls"):
            where = "keyword" if one.kind == one.KEYWORD_ONLY else position
            yield f"{name}: {key} ({where})" + ("" if one.default is one.empty else f" = {one.default!r}")


def public_members():
    """The methods and properties of the public classes. The estimator's arguments are attributes too."""
    return {
        f"{kind.__name__}.{name}": member
        for kind in (frailmix.FrailtyCWM, frailmix.HospitalComparison)
        for name, member in inspect.getmembers(kind)
        if not name.startswith("_") and name not in inspect.signature(kind).parameters
    }


def hf_covid_keys():
    rules = CohortSettings(**with_preset({}, {})).model_dump()
    for key, (section, line) in HF_COVID_KEYS.items():
        value = rules[section][line]
        yield f"[cohort] {key} = {value['icd9cm'] if isinstance(value, dict) else value}"


def surface():
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            yield f"frailmix {name} {option.opts[0]} = {option.default}"
    yield from hf_covid_keys()
    yield from (f"preset {name}" for name in preset_names())
    for section in sections():
        for key, field in keys_of(section).items():
            yield f"[{section}] {key}" + ("" if field.is_required() or key == "path" else f" = {field.default}")
    yield from (f"layout table {table}.{column}" for table, roles in NATIVE_TABLES.items() for column in roles)
    yield from (
        f"layout key {field.alias or key}"
        for kind in (Table, Column, RowFilter)
        for key, field in kind.model_fields.items()
    )
    for kind, names in {"layout": layout_names(), "baseline": BASELINE_NAMES, "frailty": LAWS, "rule": RULES}.items():
        yield from (f"{kind} {name}" for name in names)
    yield from (f"frailmix.{name}" for name in frailmix.__all__)
    yield from (f"frailmix --{name}" for name in (one.name for one in typer.main.get_command(app).params))
    yield from (f"frailmix.model.{name}" for name in frailmix.model.__all__)
    for name in frailmix.datasets.__all__:
        yield from arguments(f"frailmix.datasets.{name}", getattr(frailmix.datasets, name))
    yield from arguments("refresh", refresh.fn)
    yield from arguments("frailty_regression", frailmix.model.frailty_regression)
    yield from arguments("compare_hospitals", frailmix.model.compare_hospitals)
    fields = inspect.signature(frailmix.HospitalComparison).parameters
    yield from (f"HospitalComparison.{name}" for name in fields if not name.startswith("_"))
    yield from arguments("FrailtyCWM", frailmix.model.FrailtyCWM)
    for name, member in public_members().items():
        yield from arguments(name, member) if callable(member) else [name]


if __name__ == "__main__":
    print(*surface(), sep="\n")
