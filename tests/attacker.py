"""What a reader can work out from two releases, by integer programming.

The reader is told more than any release says: how many patients each hospital gained. Where that is one, the change in
its deaths is that patient's outcome.
"""

import numpy as np
import polars as pl
from scipy.optimize import Bounds, LinearConstraint, milp
from support import read_rows, table_study, two_kinds

_ANY = 0, 10**6


def bounds(label, reach):
    """`reach` is how far the release says that a plain number may be from the truth."""
    if label in ("withheld", "incomplete"):
        return _ANY
    if label.startswith("<"):
        return 0, int(label[1:]) - 1
    if label.startswith(">"):
        return int(label[1:]) + 1, _ANY[1]
    low, _, high = label.partition(" to ")
    return (int(low), int(high)) if high else (int(low) - reach, int(low) + reach)


def _through_the_ratio(row):
    """The deaths that a hospital's ratio and the range of its expected deaths allow."""
    if not row["ratio"] or row["events_low"] != row["events_high"]:  # else it is only that of a count's middle
        return _ANY
    ratio, least, most = (float(row[name]) for name in ("ratio", "expected_low", "expected_high"))
    return np.ceil((ratio - 0.005) * (least - 0.05)), np.floor((ratio + 0.005) * (most + 0.05))


def possible_deaths(tables, reach):
    """The fewest and most deaths of each hospital, from every count of deaths in a folder of tables, and their sums."""
    caseloads, hospitals = read_rows(tables / "frailties.csv"), read_rows(tables / "hospitals.csv")

    def among(column, value):
        return np.array([value in ("all", row[column]) for row in caseloads], dtype=float)

    known = [(one, *bounds(row["events"], reach)) for one, row in zip(np.eye(len(caseloads)), caseloads, strict=True)]
    known += [(among("cluster", r["cluster"]), *bounds(r["events"], reach)) for r in read_rows(tables / "clusters.csv")]
    for row in hospitals:
        known += [
            (among("group", row["group"]), *ends) for ends in (bounds(row["events"], reach), _through_the_ratio(row))
        ]
    constraint = LinearConstraint(*map(np.array, zip(*known, strict=True)))

    def least(cost):
        return round(milp(cost, constraints=constraint, integrality=1, bounds=Bounds(0)).fun)

    return {row["group"]: (least(own := among("group", row["group"])), -least(-own)) for row in hospitals}


def fate(before, after):
    """Of a hospital's one new patient, from its possible deaths in two releases. None if both fates are possible."""
    possible = [died for died in (0, 1) if after[0] - before[1] <= died <= after[1] - before[0]]
    assert possible, "the releases contradict each other"
    return possible[0] if len(possible) == 1 else None


def growing_study(folder, month):
    """In each of months 1 to 3, four more of its twelve hospitals gain one patient. Returns it and their fates."""
    frame = two_kinds(n=900, hospitals=12)
    fates = {f"H{number:02}": int(number % 3 > 0) for number in range(4 * month)}
    new = frame[: len(fates)].with_columns(
        hospital=pl.Series(list(fates), dtype=pl.String), status=pl.Series(list(fates.values()), dtype=pl.Int64)
    )
    frame = pl.concat([frame, new.with_columns(time=90.0 - 80 * pl.col("status"))]).with_row_index("patient_id")
    return table_study(folder, frame, "clusters = 2\nsensitivity = false"), fates
