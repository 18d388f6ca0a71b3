"""A fit in a page, for a terminal or a notebook."""

from dataclasses import dataclass
from html import escape
from typing import Any

import polars as pl

from .results import Results

Table = list[list[str]]
"""A header, then rows. The first column is text, and the others line up on the right."""


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as text, and shows as HTML in a notebook."""

    _sections: list[tuple[str, Table]]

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
    selected, tables, mixture = results.selected, results.tables, results.mixture
    head = (
        f"{selected['clusters']} cluster{'s' * (selected['clusters'] > 1)}, {selected['baseline']} baseline, "
        f"frailty {selected['frailty']} ({results.settings.method} {results.settings.algorithm.upper()})\n"
        f"{mixture.patients.sum():,} patients, {mixture.deaths.sum():,} deaths, {len(mixture.schema.groups):,} groups\n"
        f"log-likelihood {selected['loglik']:.3f}, {selected['parameters']} parameters, "
        f"BIC {selected['bic']:.2f} (higher is better)"
    )
    sections: list[tuple[str, Table]] = [(head, [])]
    if tables["grid"].height > 1:
        sections.append(("BIC by number of clusters (* selected)", _grid(tables["grid"])))
    if mixture.schema.profile_columns:
        sections.append(("Profiles", _profiles(tables["parameters"])))
    for cluster in tables["clusters"].iter_rows(named=True):
        rows = tables["parameters"].filter(pl.col("cluster") == cluster["cluster"], pl.col("block").is_in(_SURVIVAL))
        title = f"Cluster {cluster['cluster']}: {cluster['patients']:,} patients, {cluster['mortality']:.1%} died"
        header = ["", "estimate", "se", "95% interval", "p", "hazard ratio", ""]
        sections.append((title, [header, *map(_survival_row, rows.iter_rows(named=True))]))
    if "profile_checks" in tables and tables["profile_checks"].height:
        sections.append(
            (
                "\n".join(
                    [
                        "The clusters, which a report calls profiles",
                        *(f"  {line}" for line in tables["profile_checks"]["finding"]),
                    ]
                ),
                [],
            )
        )
    if len(mixture.schema.groups) > 1:
        sections += _verdicts(results)
    if results.notices and with_warnings:
        sections.append(("\n".join(["Warnings", *(f"  - {notice}" for notice in results.notices)]), []))
    return Summary(sections)


def _verdicts(results: Results) -> list[tuple[str, Table]]:
    flagged = pl.col("flag") != "none"
    if (comparison := results.comparison) is None:
        old = results.tables["frailties"].filter(flagged).select("group", pl.col("cluster").cast(pl.String), "flag")
        title = "Groups flagged by version 0.1, without adjusting for case mix; fit again before relying on them"
        return [(title, [["", "cluster", "hazard"], *map(list, old.rows())])] if old.height else []
    named = results.tables["hospitals"].filter(flagged).rows(named=True)
    if comparison.by_profile:
        named += results.tables["profile_verdicts"].filter(flagged).rows(named=True)
    rows = [
        [
            row["group"],
            f"cluster {row['cluster']}" if "cluster" in row else "all",
            row["flag"] + ", unusual" * row.get("unusual", False),
            f"{row['events']:,}",
            f"{row['expected']:,.1f}",
            f"{row['ratio']:.2f}",
            f"{row['ratio_lower']:.2f} to {row['ratio_upper']:.2f}",
        ]
        for row in named
    ]
    terms = [
        *comparison.adjusted_for,
        *["date of admission"] * comparison.by_date,
        *["cluster"] * comparison.by_profile,
    ]
    title = f"{'Flagged groups' if rows else 'No group is flagged'}, adjusted for {', '.join(terms) or 'nothing'}"
    title += "" if comparison.by_date else " (not for the date of admission)"
    sections = [
        (title, [["", "patients", "mortality", "deaths", "expected", "ratio", "95% interval"], *rows] * bool(rows))
    ]
    scores = results.tables["performance"].drop_nulls("auc").select("model", "auc", "brier").rows()
    if scores:
        table = [["", "AUC", "Brier score"], *([name, f"{auc:.3f}", f"{brier:.4f}"] for name, auc, brier in scores)]
        sections.append((f"Cross-validated prediction of death by {results.horizon:.4g} {results.time_unit}", table))
    return sections


_SURVIVAL = ["baseline", "regression", "frailty"]


def _number(value: float | None, form: str = ".4g") -> str:
    return "" if value is None else format(value, form)


def _grid(grid: pl.DataFrame) -> Table:
    table = [["", *map(str, grid["clusters"].unique().sort())]]
    for (baseline, frailty), rows in grid.group_by("baseline", "frailty", maintain_order=True):
        cells = [
            "*" * selected + (_number(bic, ".1f") or "no fit")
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
