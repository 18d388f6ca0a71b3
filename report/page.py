"""Writing a release: its tables, its figures, and the one HTML file that holds them all."""

import base64
from functools import cache, partial
from pathlib import Path
from typing import Any

import jinja2
import polars as pl

from ..plots.look import colour
from . import wording
from .csv_files import write_csv
from .disclosure import about
from .figures import RunAll, save_release_figures
from .profile_words import certainty_sentence, profile_sentence
from .release import Release


def write_release(release: Release, folder: Path, run_all: RunAll) -> None:
    (folder / "tables").mkdir(parents=True)
    for name, table in release.tables.items():
        write_csv(table, folder / "tables" / f"{name}.csv")
    captions = save_release_figures(release, folder / "figures", run_all)
    figures = {
        name: {"caption": caption, "svg": base64.b64encode((folder / "figures" / f"{name}.svg").read_bytes()).decode()}
        for name, caption in captions.items()
    }
    hospitals, years = release.tables["hospitals"], release.tables.get("hospital_years", pl.DataFrame())
    template = template_environment().get_template("report.html")
    page = template.render(
        release=release,
        words=release.words,
        tables={name: table.rows(named=True) for name, table in release.tables.items()},
        selected=release.selected,
        settings=release.settings,
        hospitals=sorted(hospitals.rows(named=True), key=lambda row: wording.alphabetical(row["group"])),
        hospital_years={(row["group"], row["period"]): row for row in years.rows(named=True)},
        flagged_years=release.flagged_years,
        reason_for_flag=partial(wording.reason_for_flag, release),
        model_warnings=[*release.risk_warnings, *release.model_warnings],
        has_profiles=wording.has_profiles(release),
        sentences={cluster: profile_sentence(release, cluster) for cluster in release.clusters},
        certainty_sentence=certainty_sentence,
        adjustment=wording.adjustment(release),
        figures=figures,
        parameter_name=partial(wording.parameter_name, release),
        turnover=partial(wording.turnover, release),
        labelled=partial(wording.labelled, release),
        measures=wording.measure_labels(release),
        explorer=_explorer(release),
    )
    (folder / "report.html").write_bytes(page.encode())


@cache
def template_environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader(str(__package__))
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        name: getattr(wording, name)
        for name in (
            "number",
            "fixed",
            "percent",
            "p_value",
            "capital",
            "setting",
            "day",
            "months",
            "ratio_decimals",
            "listed",
            "measure",
            "kinds_of",
            "anchor",
        )
    }
    environment.filters |= {"people": wording.count, "about": about, "colour": colour}
    return environment


def _explorer(release: Release) -> dict[str, Any]:
    """Gather what the page needs to draw a patient's survival: curves, coefficients and published frailties."""
    curves = release.tables["curves"].partition_by("cluster", maintain_order=True)
    regressors = [
        {
            "label": wording.capital(release.label(name)),
            "kind": "levels" if levels else "flag" if release.is_flag(name) else "number",
            "levels": levels,
        }
        for name, levels in release.columns.regressors.items()
        if release.columns.formula_terms is None  # the page cannot evaluate a formula
    ]
    hospitals = release.tables["frailties"].group_by(name="group", maintain_order=True).agg(frailties="mean")
    return {
        "times": curves[0]["time"].to_list(),
        "unit": release.time_unit,
        "eventFree": release.words.event_free,
        "past": [release.words.past, competing.past] if (competing := release.words.competing) else None,
        "clusters": [
            {
                "colour": colour(g + 1),
                "cumulative": curve["cumulative"].to_list(),
                "coefficients": release.coefficients[g],
                "competing": competing
                and {
                    "cumulative": curve["competing_cumulative"].to_list(),
                    "coefficients": release.competing_coefficients[g],
                },
                "reference": list(release.references[g].values()),
                "supported": [release.supported[g].get(name) for name in release.columns.regressors],
            }
            for g, curve in enumerate(curves)
        ],
        "regressors": regressors,
        "hospitals": hospitals.rows(named=True) if release.has_frailty else [],
    }
