"""Writing a programme's release: the overview, its table, and a copy of each indicator's release."""

import shutil
from pathlib import Path

from ...common.shared_warnings import by_indicator
from ..csv_files import write_csv
from ..page import template_environment
from .indicators import WHOLE, Overview


def write_overview(overview: Overview, releases: dict[str, Path], folder: Path) -> None:
    """Write a folder that can be handed on whole, since every link of the overview stays inside it."""
    (folder / "tables").mkdir(parents=True)
    write_csv(overview.table, folder / "tables" / "overview.csv")
    for name, release in releases.items():
        shutil.copytree(release, folder / "indicators" / name)
    titles = {one.name: one.title for one in overview.indicators}
    warnings = {titles[name]: release.warnings for name, release in overview.releases.items()}
    template = template_environment().get_template("overview.html")
    page = template.render(
        overview=overview,
        whole=WHOLE,
        cells={(row["indicator"], row["group"], row["period"]): row for row in overview.table.rows(named=True)},
        warnings=by_indicator(warnings, "; "),
    )
    (folder / "report.html").write_bytes(page.encode())
