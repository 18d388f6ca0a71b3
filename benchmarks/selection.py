"""Whether the default grid finds the true model on fresh Lombardy-like tables.

python benchmarks/selection.py [TABLES]
"""

import sys
import warnings

from common import COLUMNS, lombardy, show
from frailmix.common.partitions import adjusted_rand_index
from frailmix.model import FitWarning, FrailtyCWM


def row(number: int) -> list[object]:
    table = lombardy(5, number)
    found = FrailtyCWM(**COLUMNS, jobs=0).fit(table)
    known = FrailtyCWM(**COLUMNS, baseline="lognormal", start_column="true_cluster").fit(table)
    ari = adjusted_rand_index(table["true_cluster"].to_numpy(), found.labels_)
    return [number, found.n_clusters_, found.baseline_, f"{found.bic_ - known.bic_:+.1f}", f"{ari:.3f}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", FitWarning)
    numbers = range(1, 1 + (int(sys.argv[1]) if len(sys.argv) > 1 else 10))
    show(["Table", "Clusters", "Baseline", "BIC above the fit from the true labels", "ARI"], map(row, numbers))
