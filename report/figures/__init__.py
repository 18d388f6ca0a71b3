"""Figures. Each function here draws none or more of them from the release."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from ...plots.look import STYLE
from ..csv_files import write_csv
from ..release import Release
from . import cohort, hospitals, model_choice, survival, trends
from .style import ReportFigure

FIGURES = (
    cohort.attrition,
    cohort.conditions,
    cohort.plane,
    survival.survival,
    survival.reference_survival,
    survival.hazards,
    survival.hazard_ratios,
    survival.kaplan_meier,
    hospitals.standardised_mortality,
    hospitals.overview,
    hospitals.frailties,
    hospitals.funnel,
    trends.trend,
    trends.hospital_trends,
    model_choice.calibration,
    model_choice.bic,
    model_choice.convergence,
)

_DPI = 150

Captions = dict[str, str]
RunAll = Callable[[Sequence[Callable[[], Captions]]], Iterable[Captions]]
"""Calls each task, on any core of this machine, and gives the results in order."""


def save_release_figures(release: Release, folder: Path, run_all: RunAll) -> Captions:
    tasks = [partial(_save_some, draw, release, folder.resolve()) for draw in FIGURES]
    return {name: caption for some in run_all(tasks) for name, caption in some.items()}


def _save_some(draw: Callable[[Release], Iterator[ReportFigure]], release: Release, folder: Path) -> Captions:
    return save_figures(draw(release), folder)


def save_figures(lazy_figures: Iterable[ReportFigure], folder: Path) -> Captions:
    """Draw each figure under the shared style, and write it as SVG, PNG and CSV. Return the captions by name."""
    folder.mkdir(parents=True, exist_ok=True)
    captions = {}
    with matplotlib.rc_context(matplotlib.rcParamsDefault | STYLE | {"backend": "agg"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        for drawn in lazy_figures:
            _render(drawn.figure, folder / f"{drawn.name}.png", folder / f"{drawn.name}.svg")
            write_csv(drawn.data, folder / f"{drawn.name}.csv")
            captions[drawn.name] = drawn.caption
    return captions


def _render(figure: Figure, png: Path, svg: Path) -> None:
    # The layout is settled once. While a figure has a layout engine, Matplotlib draws it twice for each file.
    figure.set_dpi(_DPI)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    with matplotlib.rc_context({"figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)
    figure.savefig(png, dpi=_DPI, metadata={"Software": None})
    figure.savefig(svg, metadata={"Date": None, "Creator": None})
