"""Disclosure control: what may be said of a count.

Every count is blurred by up to 2 and then rounded to a fixed multiple. Rounding alone would not protect a series of
releases: whoever knew of a hospital's one new patient would see their death whenever it crossed into the next multiple.
With the blur, a count may go to the next multiple whether or not anybody died.

The blur is drawn from the records of the patients who are counted among, as in the cell-key method. The same patients
therefore always give the same number, which cannot be averaged away, and any change in them gives a fresh draw.
"""

import hashlib
import hmac
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from ..common.user_errors import InputError

WITHHELD = "withheld"
BLUR = 2
AMOUNT_REACH = 1.5
"""How far shown expected deaths can be from the true ones."""

_LEAST_STEP = 5  # with less, a blurred count of 0 could be shown as the first multiple


class ShownCount(NamedTuple):
    """All that a reader is told of a count."""

    value: int
    """A multiple of the step. 0 stands for any count below it."""
    low: int
    high: int
    label: str


@dataclass(frozen=True)
class DisclosureControl:
    threshold: int

    @property
    def step(self) -> int:
        return max(self.threshold, _LEAST_STEP)

    @property
    def reach(self) -> int:
        """How far a shown count can be from the true one."""
        return self.step // 2 + BLUR

    @property
    def variance(self) -> float:
        """Of a shown count about the true one: the rounding's, and the blur's."""
        return (self.step**2 - 1) / 12 + 4 / 3

    def require_size(self, patients: int) -> None:
        """Of the smallest cluster, or of the cohort."""
        if patients < 2 * self.threshold:
            raise InputError(
                f"The cohort or a cluster has fewer than {2 * self.threshold} patients, too few for a report that may "
                "leave the office. Widen the cohort, raise min_cluster_patients, or use frailmix fit, which writes "
                "exact tables only."
            )

    def among(self, keys: pl.Series) -> "Rounding":
        """For counts among the patients with these `patient_keys`."""
        return Rounding(self, len(keys), int(keys.to_numpy().sum()))

    def shown(self, value: int) -> ShownCount:
        high = value + (self.step - 1) // 2 + BLUR
        return ShownCount(value, max(value - self.reach, 0), high, str(value) if value else f"<{self.step}")

    def has_quartiles(self, patients: int) -> bool:
        """With fewer, a quartile is close to a minimum or a maximum."""
        return patients >= 4 * self.threshold


@dataclass(frozen=True)
class Rounding:
    """The numbers about one set of patients. Each has a name, and each name has its own blur."""

    control: DisclosureControl
    size: int
    secret: int

    def _draw(self, name: str) -> int:
        return int.from_bytes(hmac.digest(self.secret.to_bytes(8), name.encode(), hashlib.sha256)[:4])

    def within(self, name: str, size: int) -> "Rounding":
        """For some of the patients, whose own keys are not at hand."""
        return Rounding(self.control, size, self._draw(name))

    def _blurred(self, name: str, count: float) -> float:
        """Two draws from -1, 0 and 1. A count is seldom at the end of its range, so other counts seldom fix it."""
        first, second = divmod(self._draw(name) % 9, 3)
        return count + first + second - BLUR

    def count(self, name: str, count: float) -> ShownCount:
        step = self.control.step
        return self.control.shown(max(int(self._blurred(name, count) / step + 0.5), 0) * step)

    @property
    def patients(self) -> ShownCount:
        return self.count("patients", self.size)

    def part(self, name: str, count: float) -> ShownCount:
        """Some of the patients, who are never shown as more than all."""
        return min(self.count(name, count), self.patients)

    @property
    def tells_fates(self) -> bool:
        """Among fewer patients, even a rounded count could say that all of them died."""
        return self.patients.value >= 2 * self.control.step

    def deaths(self, count: float) -> ShownCount | None:
        return self.part("deaths", count) if self.tells_fates else None

    def change(self, name: str, count: int) -> str:
        """A count since the last run. It starts from a known 0, so the first multiple would tell that it is not 0."""
        shown = self.count(name, count)
        return shown.label if shown.value >= 2 * self.control.step else f"<{2 * self.control.step}"

    def expected(self, amount: float) -> float | None:
        """A whole number, blurred by up to 1: a survivor adds more to the expected deaths than an early death does."""
        return float(max(round(amount + self._draw("expected") / 2**31 - 1), 0)) if self.tells_fates else None

    def at_least(self, name: str, count: int) -> int:
        """A multiple that the count surely reaches. It is 0 for every small count, and for some others."""
        step = self.control.step
        return max(int(self._blurred(name, count)) - BLUR, 0) // step * step


def about(label: str) -> str:
    """A count's label, for a sentence."""
    return f"about {label}" if label[:1].isdigit() else label


def patient_keys(records: pl.DataFrame) -> pl.Series:
    """A number for each patient that no reader of the release knows, and that changes with any value of their row."""
    return records.select(pl.all().cast(pl.String)).hash_rows().alias("key")


def pseudonyms(hospitals: Iterable[str], earlier: dict[str, str], secret: bytes) -> dict[str, str]:
    """The earlier key, extended to new hospitals in an order that cannot be guessed without the secret."""
    new = sorted(set(hospitals) - set(earlier), key=lambda name: hmac.digest(secret, name.encode(), hashlib.sha256))
    return earlier | {name: f"Site {number:03}" for number, name in enumerate(new, len(earlier) + 1)}
