"""The search of the grid: which starts each candidate gets, and which candidate wins."""

from collections import Counter
from functools import partial
from itertools import product

import numpy as np
import polars as pl
from scipy import special

from ...errors import ModelError
from ...numerics.arrays import Array, softmax
from ...numerics.workers import Runner
from ..estimation.em import FINISH
from ..estimation.engine import Candidate, Engine, Solution
from ..estimation.fit_data import FitData
from ..families.laws import LAWS
from ..settings import ModelSettings
from .explore import CandidateRecord, StartingPoints, explore, explore_again
from .lasso import chosen_terms, sparse_record
from .sem import run_chain
from .starts import Start, k_prototypes

DECISIVE_BIC = 10.0
"""The difference from which one model is clearly better than another."""

_SWEEPS = 3
# A candidate's neighbours are searched again only when the partition that they come from has gained this much.
_WORTH_ANOTHER_LOOK = 1.0


def n_parameters(data: FitData, candidate: Candidate, kept: Array | None = None) -> int:
    terms = candidate.clusters * data.design.shape[1] if kept is None else int(kept.sum())
    survival = len(data.baseline(candidate.baseline).names) + LAWS[candidate.frailty].n_parameters
    return candidate.clusters * (survival + data.blocks.n_parameters + 1) + terms - 1


def bic(data: FitData, solution: Solution) -> float:
    """Return the BIC in the user's unit of time. Higher is better."""
    size = n_parameters(data, solution.candidate, solution.kept)
    return float(2 * (solution.loglik + data.loglik_offset) - size * np.log(len(data)))


class GridSearch:
    def __init__(self, data: FitData, settings: ModelSettings, runner: Runner) -> None:
        self.data, self.settings, self.runner = data, settings, runner
        self.models = list(product(settings.baseline, settings.frailty))
        self.leading = self.models
        """The models under which neighbouring partitions are tried."""
        self.clusters = settings.clusters
        self.records: dict[Candidate, CandidateRecord] = {}
        self._used: dict[tuple[Candidate, Candidate], float] = {}
        self.searched = data
        """Under a penalty, partitions are searched for with only the terms that matter in the whole cohort."""
        if settings.penalty:
            (kept,), _ = chosen_terms(data, self._row(1)[0], np.zeros(len(data), dtype=np.int8))
            self.searched = data.with_terms(kept)

    @property
    def candidates(self) -> list[Candidate]:
        """The candidates asked for. The search also visits smaller numbers of clusters, to grow from them."""
        return [candidate for clusters in self.clusters for candidate in self._row(clusters)]

    def run(self, start: Array | None = None) -> None:
        if start is None:
            self._from_prototypes()
            if self.settings.method == "conditional":
                self.sweep(_SWEEPS, breadth=2)
        else:
            self.clusters = (int(start.max()) + 1,)
            self.follow("Fitting", dict.fromkeys(self.candidates, StartingPoints((Start("given", start),))))
        if self.settings.algorithm == "sem":
            self._sample()
        self.select_terms()
        if self.settings.algorithm == "em":
            self._finish()

    def _finish(self) -> None:
        """Continue EM's best fit with a finer tolerance, because the standard errors are only right at the maximum."""
        finer, finished = self.settings.model_copy(update={"tolerance": self.settings.tolerance * FINISH}), set()
        while (best := self.ranked()[0]).shares is not None and best.candidate not in finished:
            finished.add(best.candidate)
            record = self.records[best.candidate]
            self.records[best.candidate] = explore_again(
                self.data, finer, record, "the best so far", best.survival, best.kept
            )

    def select_terms(self) -> None:
        """Choose the terms of each cluster of each candidate, if there is a penalty. Call this after the search."""
        if self.settings.penalty:
            found = [candidate for candidate in self.candidates if candidate in self.records]
            tasks = [partial(sparse_record, self.data, self.settings, self.records[candidate]) for candidate in found]
            self.records = dict(zip(found, self.runner.run("Choosing terms", tasks), strict=True))

    def follow(self, label: str, starting_points: dict[Candidate, StartingPoints]) -> None:
        """Explore candidates side by side. Each sees only earlier rounds, so the workers cannot change the result."""
        tasks = [
            partial(explore, self.searched, candidate, self.settings, self._record(candidate), points)
            for candidate, points in starting_points.items()
        ]
        self.records.update(zip(starting_points, self.runner.run(label, tasks), strict=True))

    def sweep(self, sweeps: int, breadth: int) -> None:
        """Grow each number of clusters from the one below, merge it from the one above, and share between models."""
        top = max(self.clusters)
        if top > 1:
            self._whole([candidate for candidate in self._row(1) if candidate not in self.records])
        for sweep in range(sweeps):
            for clusters in range(2, top + 1):
                self._neighbours(clusters, breadth, merging=sweep > 0)
                self._share(clusters)

    def _record(self, candidate: Candidate) -> CandidateRecord:
        return self.records.get(candidate, CandidateRecord())

    def _row(self, clusters: int) -> list[Candidate]:
        return [Candidate(clusters, *model) for model in self.models]

    def _whole(self, candidates: list[Candidate]) -> None:
        start = Start("all patients", np.zeros(len(self.data), dtype=np.int8))
        self.follow("One cluster", dict.fromkeys(candidates, StartingPoints((start,))))

    def _from_prototypes(self) -> None:
        """Run the k-prototypes starts. The paper's method runs every start under every model.

        The conditional method runs them only under the model that fits one cluster best, and the other models continue
        from where those ended. That saves time, since most of a run is spent on the covariates, which all models share.
        EM's runs are longer, so its whole search stays with that model, and the others continue only from its best.
        """
        self._whole(self._row(1))
        several = [clusters for clusters in reversed(self.clusters) if clusters > 1]
        tasks = [partial(k_prototypes, self.searched, g, self.settings.starts, self.settings.seed) for g in several]
        starts = dict(zip(several, self.runner.run("Drawing starts", tasks), strict=True))
        fitted = [best for candidate in self._row(1) if (best := self.records[candidate].best)]
        if self.settings.method == "conditional" and fitted:
            lead = max(fitted, key=lambda solution: round(self.bic(solution), 6)).candidate
            first = {g: lead._replace(clusters=g) for g in several}
            self.follow("Running starts", {first[g]: StartingPoints(tuple(starts[g])) for g in several})
            starts = {g: self.records[candidate].ends for g, candidate in first.items()}
            if self.settings.algorithm == "em":
                self.leading = [(lead.baseline, lead.frailty)]
                several = [g for g, candidate in first.items() if self.records[candidate].best is None]
        rest = [candidate for g in several for candidate in self._row(g) if candidate not in self.records]
        self.follow("Running starts", {one: StartingPoints(tuple(starts[one.clusters])) for one in rest})

    def _news(self, candidate: Candidate, source: Candidate, least: float) -> Solution | None:
        """Return the source's best solution, if it has improved by more than `least` since `candidate` last used it."""
        best = self._record(source).best
        if best is None or best.loglik <= self._used.get((candidate, source), -np.inf) + least:
            return None
        self._used[candidate, source] = best.loglik
        return best

    def _neighbours(self, clusters: int, breadth: int, merging: bool) -> None:
        starting_points = {}
        for candidate in (Candidate(clusters, *model) for model in self.leading):
            below, above = candidate._replace(clusters=clusters - 1), candidate._replace(clusters=clusters + 1)
            smaller = self._news(candidate, below, _WORTH_ANOTHER_LOOK)
            larger = self._news(candidate, above, _WORTH_ANOTHER_LOOK) if merging else None
            if smaller or larger:
                starting_points[candidate] = StartingPoints(smaller=smaller, larger=larger, breadth=breadth)
        self.follow(f"Searching {clusters} clusters", starting_points)

    def _share(self, clusters: int) -> None:
        """Offer each model's best members to the other models. EM offers only the best of all."""
        starting_points, sources, least = {}, self._row(clusters), 1e-6
        if self.settings.algorithm == "em":
            fitted = [best for source in sources if (best := self._record(source).best)]
            sources, least = [best.candidate for best in sorted(fitted, key=self.bic)[-1:]], _WORTH_ANOTHER_LOOK
        for candidate in self._row(clusters):
            others = [self._news(candidate, other, least) for other in sources if other != candidate]
            starts = tuple(Start("another model's best", other.members, path=other.path) for other in others if other)
            if starts:
                starting_points[candidate] = StartingPoints(starts)
        self.follow(f"Searching {clusters} clusters", starting_points)

    def _sample(self) -> None:
        found = {best.candidate: best for best in self._admissible() if best.candidate.clusters > 1}
        tasks = [partial(run_chain, self.data, found[one], self.settings, self.records[one]) for one in found]
        self.records.update(zip(found, self.runner.run("Running SEM chains", tasks), strict=True))

    def _admissible(self) -> list[Solution]:
        return [best for candidate in self.candidates if (best := self._record(candidate).best)]

    def bic(self, solution: Solution) -> float:
        return bic(self.data, solution)

    def ranked(self) -> list[Solution]:
        """Return the solutions of the admissible candidates, with the best first."""
        solutions = self._admissible()
        if not solutions:
            candidate = self.candidates[0]
            raise ModelError(
                f"No model has an admissible fit. With {candidate.clusters} clusters, {self._failure(candidate)}. "
                "Try fewer clusters or another baseline, or set centre. A single cluster has no minimum size."
            )
        return sorted(solutions, key=lambda solution: -round(self.bic(solution), 6))

    def _failure(self, candidate: Candidate) -> str:
        attempts = self.records[candidate].attempts
        reasons = Counter(attempt.rejection for attempt in attempts if attempt.rejection)
        return reasons.most_common(1)[0][0]

    def probabilities(self, solution: Solution) -> Array:
        """Return the cluster probabilities, with shape (clusters, patients)."""
        if solution.candidate.clusters == 1:
            return np.ones((1, len(self.data)))
        if solution.shares is not None:
            return solution.shares
        engine = Engine(self.data, solution.candidate, self.settings, solution.kept)
        return softmax(engine.scores(engine.restore(solution)))

    def grid(self) -> pl.DataFrame:
        selected, rows = self.ranked()[0].candidate, []
        for candidate in self.candidates:
            best = self.records[candidate].best
            size = n_parameters(self.data, candidate, best.kept if best else None)
            if best:
                loglik = best.loglik + self.data.loglik_offset
                row = {"loglik": loglik, "bic": self.bic(best), "aic": 2 * loglik - 2 * size}
                row |= {"entropy": special.entr(self.probabilities(best)).sum(), "status": best.ending.text}
            else:
                row = {"status": f"no admissible fit: {self._failure(candidate)}"}
            rows.append({**candidate._asdict(), "parameters": size, **row})
        table = pl.DataFrame(rows, GRID)
        return table.hstack([pl.Series("selected", [candidate == selected for candidate in self.candidates])])

    def starts(self) -> pl.DataFrame:
        offset = self.data.loglik_offset
        rows = [
            (*candidate, number, kind, None if loglik is None else loglik + offset, iterations, outcome)
            for candidate in self.candidates
            for number, (kind, loglik, iterations, outcome, _) in enumerate(self.records[candidate].attempts, 1)
        ]
        return pl.DataFrame(rows, STARTS, orient="row")


_CANDIDATE: dict[str, type] = {"clusters": int, "baseline": str, "frailty": str}
GRID = _CANDIDATE | {"loglik": float, "parameters": int, "bic": float, "aic": float, "entropy": float, "status": str}
STARTS = _CANDIDATE | {"start": int, "kind": str, "loglik": float, "iterations": int, "outcome": str}
SEARCH_PATH = {"run": int} | _CANDIDATE | {"kind": str, "iteration": int, "loglik": float}
