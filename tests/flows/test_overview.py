"""The overview of the region's demo: what it names, what it keeps hidden, and how it works in a real browser."""

from collections import Counter
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from attacker import bounds
from programmes import SHARED, published, table
from scipy.optimize import Bounds, LinearConstraint, milp
from support import cli, read_rows

from frailmix.flows.commands.synthesise import REGION_RESIDENTS
from frailmix.flows.study.programme import region_lines

pytestmark = pytest.mark.slow

LONG_NAME = "Azienda Socio Sanitaria Territoriale degli Spedali Civili di Sant'Èlia Nord"
HOSTILE = "<img src=x onerror=alert(1)>"


def region(folder, residents):
    """The demo's extract and indicators, with a quicker mixture. The verdicts do not use the mixture."""
    assert cli("synth", folder, "--preset=region", f"--residents={residents}").status == 0
    names = table(folder, "extract/hospitals").with_columns(pl.col("name").replace({"Ash": LONG_NAME, "Elm": HOSTILE}))
    names.write_csv(folder / "extract" / "hospitals.csv")
    (folder / "study.toml").write_text(SHARED + region_lines())
    return folder


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = region(tmp_path_factory.mktemp("region"), REGION_RESIDENTS)
    return published(folder) | {"truth": read_rows(folder / "true_labels.csv")}


@pytest.fixture
def opened(demo, browser):
    with browser.new_context(viewport={"width": 1280, "height": 800}) as context:
        page, requests = context.new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: pytest.fail(str(error)))
        page.goto(Path(demo["report"]).as_uri())
        yield page
        assert all(url.startswith(("file:", "data:")) for url in requests)


def names(page):
    return page.locator(".grid:visible tbody tr:visible th").all_inner_texts()


def flagged(page):
    """The column and the hospital of each cell that is marked as higher."""
    script = "cells => cells.map(cell => [cell.cellIndex, cell.parentElement.cells[0].textContent])"
    return sorted(map(tuple, page.locator(".grid:visible td.higher").evaluate_all(script)))


def test_the_truly_worse_hospitals_are_named_in_their_cells(demo, opened):
    cells = table(demo["run"], "release/tables/overview").filter(pl.col("flag") != "none", period="all")
    sound = cells.filter(pl.col("caution").is_null())["indicator", "group", "flag"].rows()
    assert sound == [(row["indicator"], row["hospital"], "higher") for row in demo["truth"]]
    assert flagged(opened) == [(column, row["hospital"]) for column, row in enumerate(demo["truth"], 1)]


def test_the_flag_of_the_hospital_that_records_less_is_marked_as_doubtful(demo, opened):
    (cell,) = opened.locator(".grid:visible td.doubtful").all()
    assert ("caution" in cell.inner_text(), cell.locator("xpath=../th").inner_text()) == (
        True,
        demo["truth"][0]["shallow_coder"],
    )


def test_no_hospital_is_flagged_in_a_year_before_it_was_worse(demo):
    cells = table(demo["run"], "release/tables/overview").filter(pl.col("period") != "all", flag="higher")
    worse = {(row["indicator"], row["hospital"]): row["from"][:4] for row in demo["truth"]}
    years = [
        (year, worse[name, group])
        for name, group, year in cells["indicator", "group", "period"].rows()
        if (name, group) in worse
    ]
    assert years
    assert all(year >= first for year, first in years)


def test_the_overview_says_what_chance_would_give(opened):
    """The six sets of tests have seven flags, and none is without one. The false discovery rate is 5%."""
    text = opened.locator(".chance:visible").inner_text()
    assert ("has 7 flags" in text, "about 0.35 flags" in text, f"about {1 - 0.95**6:.0%} of" in text) == (True,) * 3


def test_a_cell_leads_to_its_hospital_in_its_indicators_report(demo, opened):
    opened.locator(".grid:visible td.higher a").first.click()
    first = min(demo["truth"], key=lambda row: row["hospital"])
    assert f"/indicators/{first['indicator']}/report.html#" in opened.url
    assert opened.locator(":target").inner_text().startswith(first["hospital"])


def test_a_heading_sorts_the_hospitals_and_the_first_restores_the_alphabet(demo, opened):
    alphabet = names(opened)
    assert alphabet == sorted(alphabet, key=str.lower)
    opened.locator(".grid:visible thead [role=button]").nth(2).click()
    assert names(opened)[0] == demo["truth"][1]["hospital"]
    opened.locator(".grid:visible thead [role=button]").first.click()
    assert names(opened) == alphabet


def test_a_search_ignores_accents_and_holds_for_every_year(opened):
    opened.fill("#search", "sant'elia")
    opened.get_by_text("2024", exact=True).click()
    assert names(opened) == [LONG_NAME]


def test_a_hospitals_name_stays_text(opened):
    assert (HOSTILE in names(opened), opened.locator("img").count()) == (True, 0)


def test_a_year_can_be_chosen_without_scripts(demo, browser):
    cells = table(demo["run"], "release/tables/overview").filter(period="2025", indicator="ami-death")
    with browser.new_context(java_script_enabled=False) as context:
        (page := context.new_page()).goto(Path(demo["report"]).as_uri())
        page.get_by_text("2025", exact=True).click()
        counts = page.locator(".grid:visible td:nth-child(2) .counts").all_inner_texts()
        assert Counter(counts) == Counter(f"{events} of {size}" for events, size in cells["events", "patients"].rows())
        assert not page.locator("#search").is_visible()


def test_part_of_a_year_is_called_by_its_months(opened):
    opened.get_by_text("2026", exact=True).click()
    assert "Jan to Jun 2026" in opened.locator(".grid:visible thead").inner_text()


@pytest.mark.parametrize(("media", "width"), [("screen", 400), ("screen", 1280), ("print", 718)])
def test_every_cell_lies_within_the_page(media, width, opened):
    opened.set_viewport_size({"width": width, "height": 800})
    opened.emulate_media(media=media)
    edges = opened.locator(".grid:visible td").evaluate_all(
        "cells => cells.map(one => one.getBoundingClientRect().right)"
    )
    assert len(edges) == 24 * 6
    assert max(*edges, opened.evaluate("document.documentElement.scrollWidth")) <= width


def possible_counts(release, column):
    """The least and the most that each hospital's count in each year can be, from every table that has it or a sum."""
    years = table(release, "hospital_years")
    cells, known = years["group", "period"].rows(), []

    def add(label, wanted):
        low, high = bounds(label, 4)
        known.append((np.array([wanted(*cell) for cell in cells], dtype=float), low, high))

    for row in years.rows(named=True):
        add(row[column], lambda *cell, row=row: cell == (row["group"], row["period"]))
    for row in (
        table(release, "hospital_trends").filter(pl.col("period").str.contains(r"^\d{4}( to|$)")).rows(named=True)
    ):
        add(row[column], lambda *cell, row=row: cell == (row["group"], row["period"][:4]))
    for row in table(release, "hospitals").rows(named=True):  # the reader is told that the years hold everybody
        add(row[column], lambda group, _, row=row: group == row["group"])
    trend = table(release, "trend")
    for year in set(years["period"]):
        ends = np.sum(
            [bounds(label, 4) for label in trend.filter(pl.col("period").str.starts_with(year))[column]], axis=0
        )
        add(f"{ends[0]} to {ends[1]}", lambda _, period, year=year: period == year)
    constraint = LinearConstraint(*map(np.array, zip(*known, strict=True)))

    def least(cost):
        return round(milp(cost, constraints=constraint, integrality=1, bounds=Bounds(0)).fun)

    return {cell: (least(own), -least(-own)) for cell, own in zip(cells, np.eye(len(cells)), strict=True)}


def test_no_small_count_follows_from_the_years_and_their_sums(tmp_path):
    """The region is small, so that most counts are. Its window is closed, so that the years add up to the whole."""
    study = region(tmp_path, 8000) / "study.toml"
    first_two = "[[indicator]]".join(region_lines().split("[[indicator]]")[:3])
    study.write_text(f"{SHARED}index.to = 2025-12-31\n{first_two}")
    small = 0
    for one in published(tmp_path)["indicators"].values():
        exact = {(row["group"], row["period"]): row for row in read_rows(Path(one["run"]) / "restricted" / "years.csv")}
        for column in ("patients", "events"):
            for cell, (least, most) in possible_counts(Path(one["run"]) / "release" / "tables", column).items():
                count = int(exact[cell][column])
                assert least <= count <= most
                small += count < 5
                assert count >= 5 or least < most, (cell, column)
    assert small > 50
