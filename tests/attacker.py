"""What a reader can work out from published labels, by integer programming."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp


def bounds(label, least=1):
    if label == "withheld":
        return 0, 10**6
    if label.startswith("<"):
        return least, int(label[1:]) - 1
    low, _, high = label.partition(" to ")
    return int(low), int(high or low)


def caseload_system(labels, total_patients, total_deaths, patients, deaths):
    """The unknowns are each hospital's deaths, then each one's survivors."""
    died, alive = np.vsplit(np.eye(2 * len(labels)), 2)
    known = [((died + alive).sum(axis=0), *bounds(total_patients)), (died.sum(axis=0), *bounds(total_deaths))]
    for d, a, (shown_patients, shown_deaths) in zip(died, alive, labels, strict=True):
        known += [(d + a, *bounds(shown_patients)), (d, *bounds(shown_deaths, least=0))]
    targets = np.vstack([died, alive, died + alive, died.sum(axis=0), alive.sum(axis=0)])
    return known, targets, np.array([*deaths, *np.subtract(patients, deaths)])


def fixed_small(known, targets, truth):
    """The targets that are truly from 1 to 4, and that can take no other value."""
    constraint = LinearConstraint(*map(np.array, zip(*known, strict=True)))

    def least(cost):
        return round(milp(cost, constraints=constraint, integrality=1, bounds=Bounds(0)).fun)

    return [index for index, row in enumerate(targets) if 0 < row @ truth < 5 and least(row) == -least(-row)]
