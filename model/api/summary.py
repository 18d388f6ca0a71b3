"""A fit in a page, for a terminal or a notebook."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from html import escape
from typing import Any

import polars as pl

from ...common.caution_words import CAUTIONS
from ...common.outcome_words import OutcomeWords
from ..hospitals.comparison import Comparison
from ..legacy import flags_of_format_1
from .results import Results

Table = list[list[str]]
"""A header, then rows. The first column is text, and the others line up on the right."""
Section = tuple[str, Table]


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as text, and shows as HTML in a notebook."""

    _sections: list[Section]

    def __str__(self) -> str:
        parts = []
        for title, table in self._sections:
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            lines = [
                "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in table
            ]
            parts.append("\n".join([title, *lines]))
        return "\n\n".join(parts)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        parts = []
        for title, table in self._sections:
            rows = [
                "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
                for tag, row in zip(["th"] + ["td"] * len(table), table, strict=False)
            ]
            body = "".join(f"<tr>{row}</tr>" for row in rows)
            parts.append(
                f"<p>{escape(title).replace(chr(10), '<br>')}</p>" + (f"<table>{body}</table>" if table else "")
            )
        return "\n".join(parts)


def summarise(results: Results, with_warnings: bool = True) -> Summary:
    selected, tables, mixture, words = results.selected, results.tables, results.mixture, results.words
    clusters = "1 cluster" if selected["clusters"] == 1 else f"{selected['clusters']} clusters"
    algorithm = results.settings.algorithm.upper()
    fitted_by = algorithm if algorithm == "EM" else f"{results.settings.method} {algorithm}"
    head = (
        f"{clusters}, {selected['baseline']} baseline, "
        f"frailty {selected['frailty']} ({fitted_by})\n"
        f"{mixture.patients.sum():,} patients, {mixture.deaths.sum():,.0f} {words.events}, "
        f"{_competing_count(tables['clusters'], words)}{len(mixture.schema.groups):,} groups\n"
        f"log-likelihood {selected['loglik']:.3f}, {selected['parameters']} parameters, "
        f"BIC {selected['bic']:.2f} (higher is better)"
    )
    sections: list[Section] = [(head, [])]
    if tables["grid"].height > 1:
        sections.append(("BIC by number of clusters (* selected)", _grid(tables["grid"])))
    if mixture.schema.profile_columns:
        sections.append(("Profiles", _profiles(tables["parameters"])))
    for cluster in tables["clusters"].iter_rows(named=True):
        rows = tables["parameters"].filter(pl.col("cluster") == cluster["cluster"], pl.col("block").is_in(_SURVIVAL))
        title = (
            f"Cluster {cluster['cluster']}: {cluster['patients']:,} patients, {cluster['mortality']:.1%} {words.past}"
        )
        if words.competing:
            title += f" and {cluster['competing_incidence']:.1%} {words.competing.past}"
            title += f" by {results.horizon:.4g} {results.time_unit}"
        header = ["", "estimate", "se", "95% interval", "p", "hazard ratio", ""]
        sections.append((title, [header, *map(_survival_row, rows.iter_rows(named=True))]))
    if "profile_checks" in tables:
        sections += _listed("The clusters, which a report calls profiles", tables["profile_checks"]["finding"], "")
    if len(mixture.schema.groups) > 1:
        sections += _hospital_sections(results)
    if with_warnings:
        sections += _listed("Warnings", results.notices, "- ")
    return Summary(sections)


def summarise_comparison(
    tables: dict[str, pl.DataFrame],
    comparison: Comparison,
    words: OutcomeWords,
    unit: str,
    horizon: float,
    warnings: list[str],
) -> Summary:
    hospitals = tables["hospitals"]
    counts = f"{hospitals['patients'].sum():,} patients, {hospitals['events'].sum():,} {words.events}"
    counts += f", {_competing_count(hospitals, words)}{hospitals.height:,} groups"
    sections = [(counts, []), *_verdicts(tables, comparison, words, unit)]
    scores = _scores(tables["performance"], words, f"{horizon:.4g} {unit}")
    return Summary([*sections, *scores, *_listed("Warnings", warnings, "- ")])


def _competing_count(table: pl.DataFrame, words: OutcomeWords) -> str:
    return f"{table['competing_events'].sum():,} {words.competing.events}, " if words.competing else ""


def _listed(title: str, lines: Iterable[object], mark: str) -> list[Section]:
    text = "".join(f"\n  {mark}{line}" for line in lines)
    return [(title + text, [])] if text else []


def _hospital_sections(results: Results) -> list[Section]:
    tables, words, sections = results.tables, results.words, []
    if results.comparison is None:
        title = "Groups flagged by version 0.1, without adjusting for case mix. Fit again before you rely on them"
        return [(title, [["", "cluster", "hazard"], *old])] if (old := flags_of_format_1(tables)) else []
    if results.compares_within_profiles and (within := _flagged(tables["profile_verdicts"], words)):
        sections.append(
            ("Groups flagged within a cluster. These tests are separate from those of whole groups", within)
        )
    sections += _verdicts(tables, results.comparison, words, results.time_unit)
    return sections + _scores(tables["performance"], words, f"{results.horizon:.4g} {results.time_unit}")


def _verdicts(tables: dict[str, pl.DataFrame], comparison: Comparison, words: OutcomeWords, unit: str) -> list[Section]:
    hospitals, records = tables["hospitals"], tables.get("hospital_records")  # formats 2 and 3 have no records
    sound = hospitals if records is None else hospitals.filter(pl.col("caution").is_null())
    terms, table = list(comparison.adjusted_for), _flagged(sound, words)
    if comparison.by_date:
        terms.append("date of admission")
    if comparison.by_profile:
        terms.append("cluster")
    nobody = "No group is flagged" if sound.height == hospitals.height else "No group without a caution is flagged"
    title = f"{'Flagged groups' if table else nobody}, adjusted for {', '.join(terms) or 'nothing'}"
    sections = [(title if comparison.by_date else f"{title} (not for the date of admission)", table)]
    if records is None:
        return sections
    if cautioned := records.drop_nulls("caution").join(hospitals, on="group", maintain_order="left").rows(named=True):
        header = ["", "caution", words.rate, "rate ratio", "doubtful columns", "without them"]
        sections.append(("Groups with a caution. Check the records first", [header, *map(_caution_row, cautioned)]))
    return sections + _listed("What the verdicts cover", _coverage(hospitals, comparison, words, unit), "- ")


def _caution_row(row: dict[str, Any]) -> list[str]:
    without = f"{row['flag_without']}, {row['ratio_without']:.2f}" if row["flag_without"] else ""
    return [row["group"], row["caution"], row["flag"], f"{row['ratio']:.2f}", row["doubtful_columns"] or "", without]


def _coverage(hospitals: pl.DataFrame, comparison: Comparison, words: OutcomeWords, unit: str) -> Iterator[str]:
    patients = hospitals["patients"].sum()
    yield f"They count the {words.events} of {patients:,} patients, up to {comparison.period:g} {unit}"
    if (ratios := hospitals.drop_nulls("q_value")["detectable_ratio"].fill_null(float("inf"))).len():
        median = ratios.sort()[ratios.len() // 2]
        if median < float("inf"):
            yield f"For half of the groups, a flag is likely only at {median:.1f} times the typical rate or more"
        else:
            yield "At least half of the groups are so small that a flag is unlikely, however high their rate is"
    if words.competing:
        yield f"A patient who {words.competing.past} counts only until then, which earns a group no credit"
    if comparison.dependence > 1:
        yield f"People have several episodes, so the verdicts allow for {comparison.dependence:.2f} times the variance"
    if comparison.comorbidity:
        yield f"The depth of coding was checked with {', '.join(comparison.comorbidity)}"
    yield from (CAUTIONS[kind].unchecked for kind in comparison.unchecked)


def _flagged(verdicts: pl.DataFrame, words: OutcomeWords) -> Table:
    rows = [
        [
            f"{row['group']} in cluster {row['cluster']}" if "cluster" in row else row["group"],
            f"{row['flag']}, unusual" if row.get("unusual") else row["flag"],
            f"{row['events']:,}",
            f"{row.get('typical_events', row['expected']):,.1f}",
            f"{row['ratio']:.2f}",
            f"{row['ratio_lower']:.2f} to {row['ratio_upper']:.2f}",
        ]
        for row in verdicts.filter(pl.col("flag") != "none").rows(named=True)
    ]
    expected = "expected" if "typical_events" in verdicts.columns else "summed hazard"
    return [["", words.rate, words.events, expected, "rate ratio", "95% interval"], *rows] if rows else []


def _scores(performance: pl.DataFrame, words: OutcomeWords, horizon: str) -> list[Section]:
    scores = performance.drop_nulls("auc").select("model", "auc", "brier").rows()
    table = [["", "AUC", "Brier score"], *([name, f"{auc:.3f}", f"{brier:.4f}"] for name, auc, brier in scores)]
    return [(f"Cross-validated prediction of {words.event} by {horizon}", table)] if scores else []


_SURVIVAL = ["baseline", "regression", "frailty"]


def _number(value: float | None, form: str = ".4g") -> str:
    return "" if value is None else format(value, form)


def _grid(grid: pl.DataFrame) -> Table:
    table = [["", *map(str, grid["clusters"].unique().sort())]]
    for (baseline, frailty), rows in grid.group_by("baseline", "frailty", maintain_order=True):
        cells = [
            f"*{bic:.1f}" if selected else _number(bic, ".1f") or "no fit"
            for bic, selected in rows.select("bic", "selected").rows()
        ]
        table.append([f"{baseline}, {frailty}", *cells])
    return table


def _profiles(parameters: pl.DataFrame) -> Table:
    shown = parameters.filter(~pl.col("block").is_in(_SURVIVAL))
    table = [["", *(f"cluster {cluster}" for cluster in shown["cluster"].unique().sort())]]
    for (_, name), rows in shown.group_by("block", "parameter", maintain_order=True):
        table.append([name, *map(_number, rows["estimate"])])
    return table


def _survival_row(row: dict[str, Any]) -> list[str]:
    name = row["parameter"] + (f" ({row['unit']})" if row["block"] == "baseline" and row["unit"] != "none" else "")
    interval = "" if row["lower"] is None else f"{row['lower']:.3g} to {row['upper']:.3g}"
    numbers = _number(row["estimate"]), _number(row["se"], ".3g"), interval, _number(row["p_value"], ".2g")
    return [name, *numbers, _number(row["hazard_ratio"], ".3g"), row["note"] or ""]
