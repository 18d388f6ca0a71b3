"""Verdicts on hospitals, with no mixture."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import polars as pl

from ...common.frame_kinds import Output
from ..data.patients import CheckedTable
from ..errors import ModelError
from ..hospitals.analysis import HospitalAnalysis
from ..hospitals.settings import ComparisonSettings
from ..numerics.workers import Runner, one_thread
from ..options import ColumnNames, ComparisonOptions
from .drawing import describing_axes, plot_funnel
from .frames import shown, warn
from .summary import Summary, summarise_comparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class HospitalComparison:
    """What `compare_hospitals` returns. It prints as a summary, and holds no patient's row.

    Attributes
    ----------
    hospitals : DataFrame
        Each hospital's deaths against those that the risk model expects, its verdict, and any caution.
    records : DataFrame
        Each hospital's records beside its peers', and its verdict without any doubtful columns.
    performance : DataFrame
        The risk model's cross-validated AUC, Brier score and calibration, in one row.
    warnings : list of str
        The texts that were raised as `FitWarning`.

    Examples
    --------
    >>> compare_hospitals(patients, time="days", adjust="age,mcs").hospitals.height
    32
    """

    hospitals: Any
    performance: Any
    warnings: list[str]
    _funnel: Callable[["Axes | None"], "Axes"]
    _summary: Summary
    records: Any

    @describing_axes
    def plot_funnel(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot each hospital's deaths over those that the risk model expects, within the limits of a flag.

        Parameters
        ----------
        {ax}

        Examples
        --------
        >>> compare_hospitals(patients, time="days", adjust="age,mcs").plot_funnel().get_ylabel()
        'Rate ratio of deaths'
        """
        return self._funnel(ax)

    def __repr__(self) -> str:
        return str(self._summary)

    def _repr_html_(self) -> str:
        return self._summary._repr_html_()


def compare_hospitals(
    table: Any,
    *,
    time: str = ColumnNames.time,
    event: str = ColumnNames.event,
    competing: int | None = None,
    outcome: Literal["death", "readmission"] | None = None,
    person: str | None = None,
    group: str = "hospital",
    adjust: Sequence[str] | None = None,
    categorical: Sequence[str] = (),
    admitted: str | None = None,
    entry: str | None = None,
    comorbidity: Sequence[str] | None = None,
    follow_up: float | None = None,
    censoring: Literal["independent", "discharge"] | None = None,
    min_group_size: int = ComparisonOptions.min_group_size,
    false_discovery_rate: float = ComparisonOptions.false_discovery_rate,
    horizon: float | None = None,
    seed: int = ComparisonOptions.seed,
    jobs: int = ComparisonOptions.jobs,
    output: Output = "polars",
) -> HospitalComparison:
    """Compare each hospital's events with those that its own patients would have had in the typical hospital.

    No mixture is fitted. For the same patients and columns, the verdicts are those in `FrailtyCWM.hospitals_`.

    With `competing`, each patient counts only until either event. A hospital where more patients have the competing
    event therefore does not seem to have fewer of the events that are compared.

    Parameters
    ----------
    table : Polars or pandas DataFrame
        One row for each patient. A row is left out only if its time, event or hospital is missing, with a `FitWarning`.
    adjust : list of str
        The columns, known on admission, that the verdicts allow for. A column of text gets an effect for each level,
        and a column of numbers gets a smooth effect.
    categorical : list of str
        More columns to allow for, which get an effect for each level even if they hold numbers. They may also be in
        `adjust`.
    comorbidity : list of str
        Those of these columns that come from coded diagnoses. A hospital that records far fewer or more of them than
        its peers gets a caution. By default they are the columns named after `mcs`, `charlson` and `elixhauser`.
    time, event, competing, outcome, person, group, admitted, entry, follow_up, censoring
        As for `FrailtyCWM`.
    min_group_size, false_discovery_rate, horizon, seed, jobs, output
        As for `FrailtyCWM`.

    Returns
    -------
    HospitalComparison
        The verdicts, with the risk model's performance and the warnings.

    Examples
    --------
    >>> equal = datasets.load_one_population()
    >>> comparison = compare_hospitals(equal, adjust="age,mcs,sex", admitted="index_date")
    >>> comparison.hospitals["flag"].unique().to_list()
    ['none']
    """
    given = locals()
    settings = ComparisonSettings.checked(**{name: given[name] for name in ComparisonSettings.model_fields})
    shown(pl.DataFrame(), output)  # a wrong output is found before the long work
    if not group:
        raise ModelError("Hospitals cannot be compared without a group. Name the column of hospitals.")
    uses = settings.column_uses(ColumnNames(**{name: given[name] for name in vars(ColumnNames())}))
    patients = CheckedTable(table, uses, settings).everyone().sorted_by_case_mix()
    if len(patients.group_names) == 1:
        raise ModelError(f"All the usable rows have one value of '{group}', so there are no hospitals to compare.")
    with one_thread():
        found = HospitalAnalysis(patients, settings, Runner(settings.jobs))
        hospitals, performance, comparison = found.table, found.scores.performance, found.comparison
    texts = [str(notice) for notice in (*patients.notices, *found.notices, *found.weaknesses)]
    if not comparison.adjusted_for:
        texts.append("The verdicts allow for no column of case mix. List the patients' risk factors under adjust")
    for text in texts:
        warn(text)
    words = patients.outcome.words
    tables = {"hospitals": hospitals, "hospital_records": found.records, "performance": performance}
    summary = summarise_comparison(tables, comparison, words, f"[{time}]", found.horizon, texts)
    funnel = partial(plot_funnel, hospitals, comparison, words)
    records = shown(found.records, output)
    return HospitalComparison(shown(hospitals, output), shown(performance, output), texts, funnel, summary, records)
