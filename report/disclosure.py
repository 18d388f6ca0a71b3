"""Disclosure control: what may be said of a count.

Every count is blurred by up to 2 and then rounded to a fixed multiple. Rounding alone would not protect a series of
releases: whoever knew of a hospital's one new patient would see their death whenever it crossed into the next multiple.
With the blur, a count may go to the next multiple whether or not anybody died.

The blur is drawn from the dates and outcomes of the patients who are counted among, as in the cell-key method. The same
patients therefore always give the same number, which cannot be averaged away, and one more patient or death gives a
fresh draw.
"""

import hashlib
import hmac
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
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
        """Return how far a shown count can be from the true one."""
        return self.step // 2 + BLUR

    @property
    def variance(self) -> float:
        """Return the variance that the rounding and the blur add to a count."""
        return (self.step**2 - 1) / 12 + 4 / 3

    def require_size(self, patients: int) -> None:
        """Refuse a cohort, or a cluster, that has too few patients for a release."""
        if patients < 2 * self.threshold:
            raise InputError(
                f"The cohort or a cluster has fewer than {2 * self.threshold} patients, too few for a report that may "
                "leave the office. Widen the cohort, raise min_cluster_patients, or use frailmix fit, which writes "
                "exact tables only."
            )

    def among(self, keys: pl.Series) -> "Rounding":
        """Return the rounding for counts among the patients with these `patient_keys`."""
        return Rounding(self, len(keys), int(keys.to_numpy().sum()))

    def shown(self, value: int) -> ShownCount:
        high = value + (self.step - 1) // 2 + BLUR
        return ShownCount(value, max(value - self.reach, 0), high, str(value) if value else f"<{self.step}")

    def has_quartiles(self, patients: int) -> bool:
        """Say whether quartiles may be shown. With few patients, a quartile is close to a minimum or a maximum."""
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
        """Return the rounding for some of these patients, whose own keys are not at hand."""
        return Rounding(self.control, size, self._draw(name))

    def _blurred(self, name: str, count: float) -> float:
        """Add two draws from -1, 0 and 1. A count is then seldom at the end of its range, where others could fix it."""
        first, second = divmod(self._draw(name) % 9, 3)
        return count + first + second - BLUR

    def count(self, name: str, count: float) -> ShownCount:
        step = self.control.step
        return self.control.shown(max(int(self._blurred(name, count) / step + 0.5), 0) * step)

    @cached_property
    def patients(self) -> ShownCount:
        return self.count("patients", self.size)

    def part(self, name: str, count: float) -> ShownCount:
        """Round a count of some of the patients. It is never shown as more than all of them."""
        return min(self.count(name, count), self.patients)

    @property
    def shows_outcomes(self) -> bool:
        """Say whether deaths may be shown. Among few patients, even a rounded count could say that all died."""
        return self.patients.value >= 2 * self.control.step

    def deaths(self, count: float) -> ShownCount | None:
        return self._outcome("deaths", count)

    def competing(self, count: float) -> ShownCount | None:
        """Round the competing events. They have a blur of their own, so no subtraction can undo either."""
        return self._outcome("competing", count)

    def _outcome(self, name: str, count: float) -> ShownCount | None:
        """Round a count of outcomes. If it rounds to all of 30 patients, for example, its label is ">25"."""
        if not self.shows_outcomes:
            return None
        shown = self.part(name, count)
        return shown._replace(label=f">{shown.value - self.control.step}") if shown == self.patients else shown

    def share(self, count: ShownCount | None) -> float | None:
        """Return a shown count as a share of the shown patients, or None if its label is not a number."""
        return count.value / self.patients.value if count and count.label.isdigit() else None

    def change(self, name: str, count: int) -> str:
        """Label a count since the last run. It starts from a known 0, so the first multiple would reveal a change."""
        shown = self.count(name, count)
        return shown.label if shown.value >= 2 * self.control.step else f"<{2 * self.control.step}"

    def expected(self, amount: float, name: str = "expected") -> float | None:
        """Blur expected deaths by up to 1 and round them, since a survivor adds more than an early death does."""
        return float(max(round(amount + self._draw(name) / 2**31 - 1), 0)) if self.shows_outcomes else None

    def at_least(self, name: str, count: int) -> int:
        """Return a multiple that the count surely reaches. It is 0 for every small count, and for some others."""
        step = self.control.step
        return max(int(self._blurred(name, count)) - BLUR, 0) // step * step


def label_of(count: ShownCount | None) -> str:
    return count.label if count else WITHHELD


def about(label: str) -> str:
    """Word a count's label for use in a sentence."""
    return f"about {label}" if label[:1].isdigit() else label


def patient_keys(patients: pl.DataFrame, secret: bytes) -> pl.Series:
    """Give each patient a number that no reader of the release knows, from their `admitted` and their outcome.

    Nothing goes into it that may differ between two deliveries of the same patients: no id, no hospital's name, no
    covariate, and no survivor's time, which grows until follow-up ends.
    """
    time = (pl.col("time") * 1e6).round().cast(pl.Int128)
    ending = pl.when(event=1).then(time).when(competing=1).then(-1 - time)
    records = patients.select(
        pl.format("{} {}", *(one.cast(pl.String).fill_null("") for one in (pl.col("admitted"), ending)))
    )
    texts = records.to_series()
    keys = {text: int.from_bytes(hmac.digest(secret, text.encode(), hashlib.sha256)[:8]) for text in texts.unique()}
    return texts.replace_strict(keys, return_dtype=pl.UInt64).alias("key")


def pseudonyms(hospitals: Iterable[str], earlier: dict[str, str], secret: bytes) -> dict[str, str]:
    """Extend the earlier key to new hospitals, in an order that cannot be guessed without the secret."""
    new = sorted(set(hospitals) - set(earlier), key=lambda name: hmac.digest(secret, name.encode(), hashlib.sha256))
    return earlier | {name: f"Site {number:03}" for number, name in enumerate(new, len(earlier) + 1)}
