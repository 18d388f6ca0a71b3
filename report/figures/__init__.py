"""Figures. Each is a function from the release to none or more plates."""

import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import matplotlib

from ..csv_files import write_csv
from ..tables import Release
from . import cohort, funnel, hospitals, search, survival
from .style import STYLE, Plate

FIGURES = (
    cohort.attrition,
    cohort.plane,
    survival.survival,
    survival.hazards,
    survival.hazard_ratios,
    survival.kaplan_meier,
    hospitals.standardised_mortality,
    hospitals.overview,
    hospitals.frailties,
    funnel.funnel,
    search.bic,
    search.convergence,
)


def plates(release: Release) -> Iterator[Plate]:
    return (plate for draw in FIGURES for plate in draw(release))


def save_plates(lazy_plates: Iterable[Plate], folder: Path) -> dict[str, str]:
    """Draw each plate under the shared style, and write it as SVG, PNG and CSV. Returns the captions by name."""
    folder.mkdir(parents=True, exist_ok=True)
    captions = {}
    with matplotlib.rc_context(matplotlib.rcParamsDefault | STYLE | {"backend": "agg"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        for plate in lazy_plates:
            plate.figure.savefig(folder / f"{plate.name}.png", dpi=150, metadata={"Software": None})
            plate.figure.set_layout_engine("none")  # the layout is settled, and is most of the work
            plate.figure.savefig(folder / f"{plate.name}.svg", metadata={"Date": None, "Creator": None})
            write_csv(plate.data, folder / f"{plate.name}.csv")
            captions[plate.name] = plate.caption
    return captions
