"""Disclosure control: what may be said of a count.

A count from 1 to one less than the threshold is small. It is never shown, and nothing shown may let a reader work it
out. Where a total would give it away, the total is shown as the range that its published parts imply.
"""

import hashlib
import hmac
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..common.user_errors import InputError

WITHHELD = "withheld"


class ShownCount(NamedTuple):
    """All that a reader is told of a count."""

    low: int
    high: int
    label: str
    withheld: bool = False

    @property
    def exact(self) -> bool:
        return self.low == self.high

    @classmethod
    def between(cls, low: int, high: int) -> "ShownCount":
        # "to", since a spreadsheet turns 5-9 into a date.
        return cls(low, high, str(low) if low == high else f"{low} to {high}")


@dataclass(frozen=True)
class DisclosureControl:
    threshold: int

    def require_size(self, patients: int) -> None:
        """Of the smallest cluster, or of the cohort."""
        if patients < 2 * self.threshold:
            raise InputError(
                f"The cohort or a cluster has fewer than {2 * self.threshold} patients, too few for a report that may "
                "leave the office. Widen the cohort, raise min_cluster_patients, or use frailmix fit, which writes "
                "exact tables only."
            )

    def is_small(self, count: int) -> bool:
        return 0 < count < self.threshold

    def count(self, count: int) -> ShownCount:
        return (
            ShownCount(1, self.threshold - 1, f"<{self.threshold}")
            if self.is_small(count)
            else ShownCount.between(count, count)
        )

    def total(self, parts: Iterable[ShownCount]) -> ShownCount:
        """A sum that says no more than its parts do."""
        low, high = (sum(ends) for ends in zip((0, 0), *(part[:2] for part in parts), strict=True))
        return (
            ShownCount(low, high, f"<{self.threshold}") if 0 < high < self.threshold else ShownCount.between(low, high)
        )

    def about(self, count: int) -> str:
        """For counts that overlap in ways that cannot be followed, such as patients by code."""
        step = 2 * self.threshold
        return self.count(count).label if count < self.threshold else f"about {(count + self.threshold) // step * step}"

    def parts(self, counts: Sequence[int]) -> list[ShownCount]:
        """Counts whose total is published. If that would fix a small one, one more count becomes a range."""
        shown = [self.count(count) for count in counts]
        small = [index for index, count in enumerate(counts) if self.is_small(count)]
        hidden = sum(counts[index] for index in small)
        least, most = len(small), len(small) * (self.threshold - 1)
        if not small or (len(small) > 1 and least < hidden < most):
            return shown
        other = max(range(len(counts)), key=counts.__getitem__)
        if other not in small and counts[other] + hidden - least > self.threshold:
            shown[other] = ShownCount.between(counts[other] + hidden - most, counts[other] + hidden - least)
            return shown
        return [ShownCount(0, sum(counts), WITHHELD, withheld=True)] * len(counts)

    def deaths(self, patients: int, deaths: int) -> ShownCount:
        """The deaths among a published number of patients, which is at least twice the threshold."""
        if self.is_small(patients - deaths):
            return ShownCount.between(patients - self.threshold + 1, patients - 1)
        return self.count(deaths)

    def caseloads(self, patients: Sequence[int], deaths: Sequence[int]) -> list[tuple[ShownCount, ShownCount]]:
        """The patients and deaths of each hospital in one cluster, whose totals are published.

        A caseload with few patients, deaths or survivors shows both counts in bands. Each small count must then be able
        to move by one, against the opposite move in another hidden caseload, with every band and total unchanged.
        Further caseloads are hidden until that holds.
        """
        caseloads = list(zip(patients, deaths, strict=True))
        small = [index for index, (n, d) in enumerate(caseloads) if any(map(self.is_small, (n, d, n - d)))]
        total = sum(patients), sum(deaths)
        banded, withheld = set(small), set(() if self.deaths(*total).exact else small)

        def can_move(index: int, move: tuple[int, int]) -> bool:
            n, d = caseloads[index][0] + move[0], caseloads[index][1] + move[1]
            same_bands = (n // self.threshold, d // self.threshold) == tuple(
                c // self.threshold for c in caseloads[index]
            )
            return 0 <= d <= n and (index in withheld or (same_bands and n > 0))

        by_size = sorted((index for index in range(len(caseloads)) if patients[index]), key=patients.__getitem__)
        for index, (of_patients, of_deaths) in product(small, ((1, 0), (0, 1), (1, -1))):
            if not self.is_small(of_patients * caseloads[index][0] + of_deaths * caseloads[index][1]):
                continue
            moves = [m for m in _MOVES if of_patients * m[0] + of_deaths * m[1] and can_move(index, m)]
            others = sorted((other for other in by_size if other != index), key=lambda other: other not in banded)
            partner = next((o for o in others if any(can_move(o, (-m[0], -m[1])) for m in moves)), None)
            if partner is None:
                withheld |= {index, *others[:1]}
            banded |= {*others[:1]} if partner is None else {partner}

        def show(index: int, count: int, most: int) -> ShownCount:
            if index in withheld:
                return ShownCount(0, most, WITHHELD, withheld=True)
            if index not in banded:
                return ShownCount.between(count, count)
            low = count // self.threshold * self.threshold
            return (
                ShownCount.between(low, low + self.threshold - 1)
                if low
                else ShownCount(0, self.threshold - 1, f"<{self.threshold}")
            )

        return [(show(index, n, total[0]), show(index, d, total[0])) for index, (n, d) in enumerate(caseloads)]

    def curve_times(self, time: NDArray[np.float64], died: NDArray[np.bool_], grid: Iterable[float]) -> list[float]:
        """The times of the grid at which a Kaplan-Meier estimate and a number at risk may be shown.

        Between one and the next, and after the last, neither the deaths nor the censored are a small count.
        """
        kept, last = [], 0.0
        for end in grid:
            # Deaths at a time come before the censoring at it.
            gone = np.where(died, time <= end, time < end)
            since = gone & np.where(died, time > last, time >= last)
            counts = [(part & kind).sum() for part in (since, ~gone) for kind in (died, ~died)]
            if (~gone).any() and not any(map(self.is_small, counts)):
                kept.append(last := end)
        return kept

    def binned(self, count: int) -> int:
        """A bin of a scatter plot, rounded down. A small one becomes 0, and must be left out rather than shown."""
        return count // self.threshold * self.threshold

    def has_quartiles(self, patients: int) -> bool:
        """With fewer, a quartile is close to a minimum or a maximum."""
        return patients >= 4 * self.threshold


_MOVES = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1))


def pseudonyms(hospitals: Iterable[str], earlier: dict[str, str], secret: bytes) -> dict[str, str]:
    """The earlier key, extended to new hospitals in an order that cannot be guessed without the secret."""
    new = sorted(set(hospitals) - set(earlier), key=lambda name: hmac.digest(secret, name.encode(), hashlib.sha256))
    return earlier | {name: f"Site {number:03}" for number, name in enumerate(new, len(earlier) + 1)}
