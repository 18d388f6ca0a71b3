"""The methods that plot. They draw exact numbers, with the same code as the report draws its rounded ones."""

from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ..errors import ModelError
from ..mixture import prediction
from ..mixture.sampling import draw_sample
from ..numerics.arrays import Z95
from .drawing import describing_axes, drawing, plot_funnel
from .frames import CompleteRows
from .judging import Judging

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_AVERAGED = 1000


class Plotting(Judging):
    @describing_axes
    def plot_survival(self, frame: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """Plot each cluster's survival up to the horizon, averaged over patients and over the frailty.

        With `competing`, the cumulative incidences of the two events are drawn in its place.

        Parameters
        ----------
        frame : DataFrame or dict, optional
            The patients, each of whom counts in a cluster by their probability of being in it. A dict of the
            regressors gives that one patient's curve in every cluster. By default they are drawn from the model.
        {ax}

        Examples
        --------
        >>> len(model.plot_survival().lines)
        2
        """
        from ...plots.lines import draw_incidences, draw_survival

        model, schema, rng = self._fitted, self._fitted.mixture.schema, np.random.default_rng(0)
        if frame is None:
            table = draw_sample(model, _MOST_AVERAGED, np.inf, rng)
        else:
            every = [*prediction.probability_columns(model, frame, True), *schema.hazard_columns]
            table = CompleteRows.of(model, frame, schema.hazard_columns if isinstance(frame, dict) else every).frame
        table, clusters = table[rng.permutation(table.height)[: 5 * _MOST_AVERAGED]], len(model.mixture.weights)
        weights = (
            np.ones((table.height, clusters))
            if isinstance(frame, dict)
            else prediction.probabilities(model, table, True)
        )
        competes = bool(model.words.competing)
        times, parts = np.linspace(0, model.horizon, 31 if competes else 121), []
        for cluster, own in enumerate(weights.T + 1e-300, 1):
            alive = np.average(prediction.survival(model, table, times, "marginal", cluster), axis=0, weights=own)
            curves = {"cluster": cluster, "time": times, "survival": alive}
            if competes:
                risk = np.average(prediction.risks(model, table, times, "marginal", cluster), axis=0, weights=own)
                curves |= {"incidence": risk, "competing_incidence": 1 - alive - risk}
            parts.append(pl.DataFrame(curves))
        draw = draw_incidences if competes else draw_survival
        with drawing(ax, 4, legend=clusters > 1 or competes) as axes:
            draw(axes, pl.concat(parts), "Cluster", f"Time ({model.time_unit})", words=model.words)
        return axes

    @describing_axes
    def plot_hazard_ratios(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot each term's hazard ratio in each cluster, with its 95% interval.

        Parameters
        ----------
        {ax}

        Examples
        --------
        >>> [label.get_text() for label in model.plot_hazard_ratios().get_yticklabels()]
        ['pna', 'rf']
        """
        from ...plots.intervals import draw_hazard_ratios, hazard_ratios_height

        table, clusters = self._table("parameters").drop_nulls("hazard_ratio_lower"), len(self._fitted.mixture.weights)
        if table.is_empty():
            raise ModelError("The model has no hazard ratio to draw. Give it regressors.")
        with drawing(ax, hazard_ratios_height(table, clusters), legend=clusters > 1) as axes:
            draw_hazard_ratios(axes, table, clusters, "Cluster", str)
        return axes

    @describing_axes
    def plot_frailties(self, cluster: int = 1, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the hospitals' frailties in one cluster, with 95% intervals. They are not adjusted for case mix.

        Parameters
        ----------
        cluster : int
            The cluster's number, from 1.
        {ax}

        Examples
        --------
        >>> model.plot_frailties(2).get_xlabel()
        'Unadjusted frailty in cluster 2 (log scale)'
        """
        from ...plots.intervals import draw_ranked, ranked_height
        from ...plots.look import colour

        prediction.check_choices(self._fitted, "average", cluster)
        if self._fitted.mixture.frailty_name == "none":
            raise ModelError("The model has no frailty to draw. plot_funnel compares the hospitals without one.")
        table = self._table("frailties").filter(pl.col("patients") > 0, cluster=cluster).drop("flag")
        with drawing(ax, ranked_height(table.height), legend=False) as axes:
            label = f"Unadjusted frailty in cluster {cluster} (log scale)"
            draw_ranked(axes, table, "median", label, colour(cluster), 1.0, log=True)
        return axes

    @describing_axes
    def plot_funnel(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot each hospital's deaths over those that the risk model expects, within the limits of a flag.

        Parameters
        ----------
        {ax}

        Examples
        --------
        >>> model.plot_funnel().get_ylabel()
        'Rate ratio of deaths'
        """
        return plot_funnel(self._table("hospitals"), self._comparison(), self._fitted.words, ax)

    @describing_axes
    def plot_grid(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the BIC of the grid's best models, by the number of clusters.

        Parameters
        ----------
        {ax}

        Examples
        --------
        >>> model.plot_grid().get_xlabel()
        'Number of clusters'
        """
        from ...plots.lines import draw_grid

        with drawing(ax, 3.8, legend=True) as axes:
            draw_grid(axes, self._table("grid").drop_nulls("bic"), "cluster")
        return axes

    @describing_axes
    def plot_calibration(self, frame: Any = None, time: float | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Plot observed against predicted deaths by tenth of risk, with 95% intervals.

        Parameters
        ----------
        frame, time : optional
            As for `calibration`. Without a frame, it is this model's cross-validated calibration at its horizon.
        {ax}

        Examples
        --------
        >>> model.plot_calibration(patients, 30).get_xlabel()
        'Predicted to die by 30 days'
        """
        from ...plots.lines import calibration_ends, draw_calibration

        stored = self._table("calibration") if frame is None and time is None else None
        if frame is not None:
            table = self._tenths(frame, time)
        elif stored is None or (table := stored.filter(model="mixture")).is_empty():
            raise ModelError("The fit has no cross-validated calibration for that time. Give a frame of patients.")
        reach = Z95 * pl.col("se")
        table = table.drop_nulls().with_columns(
            observed_low=pl.col("observed") - reach, observed_high=pl.col("observed") + reach
        )
        with drawing(ax, 4.5, legend=False) as axes:
            draw_calibration(axes, table, calibration_ends(table))
            words, by = self._fitted.words, f"{self._time(time):.3g} {self._fitted.time_unit}"
            axes.set_xlabel(f"Predicted to {words.verb} by {by}", parse_math=False)
            axes.set_ylabel(words.past.capitalize())
        return axes
