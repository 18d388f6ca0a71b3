"""What the release says of the changes since the last run."""

from typing import Any

from ..disclosure import Rounding


def shown_changes(changes: dict[str, Any], cohort: Rounding, names: dict[str, str]) -> dict[str, Any]:
    """Keep those changes that may be published. `names` maps hospitals to pseudonyms, if the study has them."""
    flags, verdicts = (
        [row | {"group": names.get(row["group"], row["group"])} for row in changes[key]]
        for key in ("flags", "verdicts")
    )
    inputs = [f"{file['path']} {file['change']}" for file in changes["inputs"]]
    return {
        "previous": changes["runs"][0],
        "data_through": changes["data_through"],
        # A file may be named after its hospital.
        "inputs": ["some changed"] if names and inputs else inputs,
        "settings": [change["key"] for change in changes["settings"]],
        "code": bool(changes["code"] or changes["libraries"]),
        "patients": None if changes["turnover"] is None else _turnover(changes["turnover"], cohort),
        "model": [change for change in changes["model"] if change["key"] != "bic"],
        "causes": changes["causes"],
        "verdicts": sorted(verdicts, key=lambda row: row["group"]),
        "flags": sorted(flags, key=lambda flag: (flag["group"], flag["cluster"] or 0)),
    }


def _turnover(turnover: list[dict[str, Any]], cohort: Rounding) -> list[dict[str, Any]]:
    """Round the turnover. Every kind of death is always listed, since a row that appeared would reveal a death."""
    kinds = [("died", "new"), ("died", "late"), ("died", "on_joining"), ("alive", "corrected")]
    counts = {(row["change"], row["reason"]): row["patients"] for row in turnover}
    moves = [kind for kind in counts if kind[0] in ("joined", "left")]
    return [
        {"change": kind[0], "reason": kind[1], "patients": cohort.change(" ".join(kind), counts.get(kind, 0))}
        for kind in (*moves, *kinds)
    ]
