"""Figures. Each function here draws none or more of them from the release."""

import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import matplotlib

from ...plots.look import STYLE
from ..csv_files import write_csv
from ..release import Release
from . import cohort, funnel, hospitals, model_choice, survival, trends
from .style import ReportFigure

FIGURES = (
    cohort.attrition,
    cohort.plane,
    survival.survival,
    survival.reference_survival,
    survival.hazards,
    survival.hazard_ratios,
    survival.kaplan_meier,
    hospitals.standardised_mortality,
    hospitals.overview,
    hospitals.frailties,
    funnel.funnel,
    trends.trend,
    trends.hospital_trends,
    model_choice.calibration,
    model_choice.bic,
    model_choice.convergence,
)


def release_figures(release: Release) -> Iterator[ReportFigure]:
    return (drawn for draw in FIGURES for drawn in draw(release))


def save_figures(lazy_figures: Iterable[ReportFigure], folder: Path) -> dict[str, str]:
    """Draw each figure under the shared style, and write it as SVG, PNG and CSV. Returns the captions by name."""
    folder.mkdir(parents=True, exist_ok=True)
    captions = {}
    with matplotlib.rc_context(matplotlib.rcParamsDefault | STYLE | {"backend": "agg"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        for drawn in lazy_figures:
            drawn.figure.savefig(folder / f"{drawn.name}.png", dpi=150, metadata={"Software": None})
            drawn.figure.set_layout_engine("none")  # the layout is settled, and is most of the work
            drawn.figure.savefig(folder / f"{drawn.name}.svg", metadata={"Date": None, "Creator": None})
            write_csv(drawn.data, folder / f"{drawn.name}.csv")
            captions[drawn.name] = drawn.caption
    return captions
