"""The search of the grid: which starts each cell gets, and which cell wins."""

from collections import Counter
from functools import partial
from itertools import product

import numpy as np
import polars as pl
from scipy import special

from .arrays import Array, softmax
from .baselines import BASELINES
from .compiled import compilations
from .data import Data
from .engine import Cell, Engine, Solution
from .errors import ModelError
from .explore import Leads, Record, explore
from .laws import LAWS
from .parallel import Runner
from .sem import run_chain
from .settings import MAX_CLUSTERS, ModelSettings
from .starts import Start, k_prototypes

_SWEEPS = 3
# A cell's neighbours are searched again only when the partition that they come from has gained this much.
_WORTH_ANOTHER_LOOK = 1.0


class Search:
    def __init__(self, data: Data, settings: ModelSettings, runner: Runner) -> None:
        self.data, self.settings, self.runner = data, settings, runner
        self.models = list(product(settings.baseline, settings.frailty))
        self.clusters = settings.clusters
        self.records: dict[Cell, Record] = {}
        self._used: dict[tuple[Cell, Cell], float] = {}

    @property
    def cells(self) -> list[Cell]:
        """The cells asked for. The search also visits smaller numbers of clusters, to grow from them."""
        return [cell for clusters in self.clusters for cell in self._row(clusters)]

    def run(self, start: Array | None = None) -> None:
        if start is None:
            if self.runner.jobs != 1 and len(self.cells) > 1:
                self.runner.run("Starting workers", compilations())
            self._from_prototypes()
            if self.settings.method == "conditional":
                self.sweep(_SWEEPS, breadth=2)
        elif start.max() >= MAX_CLUSTERS:
            raise ModelError(f"Column '{self.settings.start_column}' has over {MAX_CLUSTERS} values; name a partition.")
        else:
            self.clusters = (int(start.max()) + 1,)
            self.follow("Fitting", dict.fromkeys(self.cells, Leads((Start("given", start),))))
        if self.settings.algorithm == "sem":
            self._sample()

    def follow(self, label: str, leads: dict[Cell, Leads]) -> None:
        """Explore cells side by side. Each sees only earlier rounds, so the result does not depend on the workers."""
        tasks = [
            partial(explore, self.data, cell, self.settings, self.records.get(cell, Record()), lead)
            for cell, lead in leads.items()
        ]
        self.records.update(zip(leads, self.runner.run(label, tasks), strict=True))

    def sweep(self, sweeps: int, breadth: int) -> None:
        """Grow each number of clusters from the one below, merge it from the one above, and share between models."""
        top = max(self.clusters)
        if top > 1:
            self._whole([cell for cell in self._row(1) if cell not in self.records])
        for sweep in range(sweeps):
            for clusters in range(2, top + 1):
                self._neighbours(clusters, breadth, merging=sweep > 0)
                self._share(clusters)

    def _row(self, clusters: int) -> list[Cell]:
        return [Cell(clusters, *model) for model in self.models]

    def _whole(self, cells: list[Cell]) -> None:
        start = Start("all patients", np.zeros(len(self.data), dtype=np.int8))
        self.follow("One cluster", dict.fromkeys(cells, Leads((start,))))

    def _from_prototypes(self) -> None:
        """The paper's method runs every start under every model.

        The conditional one runs them under the model that fits one cluster best, and the others go on from where
        those ended: most of a run is spent on the covariates, which all models share.
        """
        self._whole(self._row(1))
        several = [clusters for clusters in reversed(self.clusters) if clusters > 1]
        tasks = [partial(k_prototypes, self.data, g, self.settings.starts, self.settings.seed) for g in several]
        starts = dict(zip(several, self.runner.run("Drawing starts", tasks), strict=True))
        fitted = [best for cell in self._row(1) if (best := self.records[cell].best)]
        if self.settings.method == "conditional" and fitted:
            lead = max(fitted, key=lambda solution: round(self.bic(solution), 6)).cell
            first = {g: lead._replace(clusters=g) for g in several}
            self.follow("Running starts", {cell: Leads(tuple(starts[g])) for g, cell in first.items()})
            starts = {g: self.records[cell].ends for g, cell in first.items()}
        rest = {cell: Leads(tuple(starts[g])) for g in several for cell in self._row(g) if cell not in self.records}
        self.follow("Running starts", rest)

    def _news(self, cell: Cell, source: Cell, least: float) -> Solution | None:
        """The source's best solution, if it has gained enough since `cell` last took it."""
        best = self.records.get(source, Record()).best
        if best is None or best.loglik <= self._used.get((cell, source), -np.inf) + least:
            return None
        self._used[cell, source] = best.loglik
        return best

    def _neighbours(self, clusters: int, breadth: int, merging: bool) -> None:
        leads = {}
        for cell in self._row(clusters):
            smaller = self._news(cell, cell._replace(clusters=clusters - 1), _WORTH_ANOTHER_LOOK)
            larger = self._news(cell, cell._replace(clusters=clusters + 1), _WORTH_ANOTHER_LOOK) if merging else None
            if smaller or larger:
                leads[cell] = Leads(smaller=smaller, larger=larger, breadth=breadth)
        self.follow(f"Searching {clusters} clusters", leads)

    def _share(self, clusters: int) -> None:
        leads = {}
        for cell in self._row(clusters):
            others = [self._news(cell, other, 1e-6) for other in self._row(clusters) if other != cell]
            if starts := tuple(Start("another model's best", other.labels) for other in others if other):
                leads[cell] = Leads(starts)
        self.follow(f"Searching {clusters} clusters", leads)

    def _sample(self) -> None:
        found = {cell: best for cell in self.cells if cell.clusters > 1 and (best := self.records[cell].best)}
        tasks = [partial(run_chain, self.data, best, self.settings, self.records[cell]) for cell, best in found.items()]
        self.records.update(zip(found, self.runner.run("Running SEM chains", tasks), strict=True))

    def n_parameters(self, cell: Cell) -> int:
        survival = len(BASELINES[cell.baseline].names) + len(self.data.schema.terms) + LAWS[cell.frailty].n_parameters
        return cell.clusters * (survival + self.data.blocks.n_parameters + 1) - 1

    def loglik(self, solution: Solution) -> float:
        return solution.loglik + self.data.loglik_offset

    def bic(self, solution: Solution) -> float:
        return float(2 * self.loglik(solution) - self.n_parameters(solution.cell) * np.log(len(self.data)))

    def ranked(self) -> list[Solution]:
        """The admissible cells' solutions, best first."""
        solutions = [best for cell in self.cells if (best := self.records.get(cell, Record()).best)]
        if not solutions:
            cell = self.cells[0]
            raise ModelError(
                f"No model has an admissible fit. With {cell.clusters} clusters, {self._failure(cell)}. "
                "Try fewer clusters (1 has no guards), another baseline, or regressors centred near 0."
            )
        return sorted(solutions, key=lambda solution: -round(self.bic(solution), 6))

    def _failure(self, cell: Cell) -> str:
        attempts = self.records[cell].attempts
        reasons = Counter(attempt.outcome for attempt in attempts if attempt.loglik is None)
        return reasons.most_common(1)[0][0].removeprefix("rejected: ")

    def probabilities(self, solution: Solution) -> Array:
        """Each patient's cluster probabilities, (clusters, patients)."""
        if solution.cell.clusters == 1:
            return np.ones((1, len(self.data)))
        engine = Engine(self.data, solution.cell, self.settings)
        return softmax(engine.scores(engine.restore(solution)))

    def grid(self) -> pl.DataFrame:
        selected, rows = self.ranked()[0].cell, []
        for cell in self.cells:
            size = self.n_parameters(cell)
            if best := self.records[cell].best:
                loglik, entropy = self.loglik(best), special.entr(self.probabilities(best)).sum()
                rows.append((*cell, loglik, size, self.bic(best), 2 * loglik - 2 * size, entropy, best.outcome))
            else:
                rows.append((*cell, None, size, None, None, None, f"no admissible fit: {self._failure(cell)}"))
        schema = _CELL | {"loglik": float, "parameters": int, "bic": float, "aic": float, "entropy": float}
        table = pl.DataFrame(rows, schema=schema | {"status": str}, orient="row")
        return table.hstack([pl.Series("selected", [cell == selected for cell in self.cells])])

    def starts(self) -> pl.DataFrame:
        offset = self.data.loglik_offset
        rows = [
            (*cell, number, kind, None if loglik is None else loglik + offset, iterations, outcome)
            for cell in self.cells
            for number, (kind, loglik, iterations, outcome) in enumerate(self.records[cell].attempts, 1)
        ]
        schema = _CELL | {"start": int, "kind": str, "loglik": float, "iterations": int, "outcome": str}
        return pl.DataFrame(rows, schema=schema, orient="row")


_CELL: dict[str, type] = {"clusters": int, "baseline": str, "frailty": str}
