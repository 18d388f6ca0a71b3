"""Whether the profiles are real, or one population with skewed and dependent columns would do as well."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...evaluation.questions import Answer
from ..estimation.engine import Solution
from ..estimation.fit_data import FitData
from ..search.explore import CandidateRecord, StartingPoints, explore
from ..search.grid_search import DECISIVE_BIC, GridSearch, bic
from ..search.starts import Start
from .alternatives import symmetrised, with_covariates_as_regressors, with_ising


def profiles_remain(search: GridSearch, selected: Solution) -> Answer:
    """Compare the BIC of the best mixture with that of one population, once skew and dependence need no cluster.

    The mixture may keep the population's Yeo-Johnson powers or have its own. The population may let the covariates act
    on the hazard, which the mixture can only do through its clusters.
    """
    data, settings = search.searched, search.settings
    solution = search.before_selection[selected.candidate].best if settings.penalty else selected
    assert solution
    question, whole = "profiles_remain", np.zeros(len(data), dtype=np.int8)
    settings = settings.model_copy(update={"method": "conditional", "algorithm": "cem"})
    data = replace(with_ising(data) or data, centred=True)

    def best(view: FitData, clusters: int, starts: StartingPoints) -> Solution | None:
        return explore(view, solution.candidate._replace(clusters=clusters), settings, CandidateRecord(), starts).best

    view, offset = symmetrised(data, whole)
    single = [
        bic(one, found) + offset
        for one in (view, with_covariates_as_regressors(view))
        if (found := best(one, 1, StartingPoints((Start("all patients", whole),))))
    ]
    if not single or not data.schema.profile_columns:
        return Answer(question, None, None, None, "The profiles could not be compared with one population.")

    def mixtures(view: FitData, offset: float) -> Iterator[float]:
        """Yield the BIC of a fit from the selected partition, and of each merger down to two clusters."""
        top = solution.candidate.clusters
        larger = best(view, top, StartingPoints((Start("given", solution.labels),)))
        if larger:
            yield bic(view, larger) + offset
        larger = larger or replace(solution, sums=view.sums(solution.labels, top), shares=None)
        for clusters in range(top - 1, 1, -1):
            if (larger := best(view, clusters, StartingPoints(larger=larger))) is None:
                return
            yield bic(view, larger) + offset

    several = [*mixtures(view, offset), *mixtures(*symmetrised(data, solution.labels))]
    gain = float(max(several) - max(single)) if several else None
    if gain is not None and gain > 0:
        narrowly = ", though only narrowly" if gain < DECISIVE_BIC else ""
        finding = f"More than one profile remains once skewed and dependent columns are allowed for{narrowly}."
        return Answer(question, True, gain, None, finding)
    finding = (
        "One population explains the data as well as the profiles, once skewed and dependent columns are allowed for. "
        "Read them as a description, not as distinct kinds of patients."
    )
    return Answer(question, False, gain, None, finding)
