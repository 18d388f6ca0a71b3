"""A restricted page for each hospital, over all of a programme's indicators."""

from pathlib import Path

import polars as pl

from ..csv_files import write_csv
from ..hospital_pages import HospitalSections, page_name
from ..page import template_environment
from .indicators import Overview


def write_programme_pages(overview: Overview, studies: dict[str, HospitalSections], folder: Path) -> None:
    """Write each page, and beside it the hospital's list of events for each indicator."""
    template = template_environment().get_template("hospital.html")
    index = []
    for group in sorted({group for study in studies.values() for group in study.hospitals}):
        page, indicators = folder / page_name(group), []
        for indicator in overview.indicators:
            study = studies.get(indicator.name)
            if study is None or group not in study.hospitals:
                indicators.append((indicator, None, None))
                continue
            csv = page.with_suffix(f".{indicator.name}.csv")
            indicators.append((indicator, study.hospitals[group], study.render(group, csv, f"{indicator.name}.")))
            index.append((group, page.name, indicator.name, csv.name))
        page.write_bytes(template.render(group=group, source=overview, indicators=indicators).encode())
    write_csv(pl.DataFrame(index, ["group", "page", "indicator", "events"], orient="row"), folder / "index.csv")
