"""How often a study of the preset ami names the one worse hospital of its synthetic region, and any other.

python benchmarks/acute_presets.py [REGIONS]     40 by default
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import polars as pl

from common import show
from frailmix import FitWarning, FrailtyCWM
from frailmix.flows.commands.check import check_input
from frailmix.flows.commands.synthesise import DEFAULT_RESIDENTS, synthesise, true_hospitals
from frailmix.flows.study.loading import load_study
from frailmix.model.numerics.workers import Runner


def outcome(seed: int) -> dict[str, bool]:
    """Fit the model that a new study has, but with a smaller search."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore", category=FitWarning):
        study = load_study(synthesise(Path(folder), DEFAULT_RESIDENTS, seed, "parquet", "ami"))
        cohort, truth = check_input(study, None).cohort, true_hospitals(Path(folder))
        assert cohort and cohort.code_change is not None
        options = study.model.model_dump() | {"baseline": "lognormal", "starts": 4, "sensitivity": False, "jobs": 1}
        model = FrailtyCWM(**options, admitted="index_date").fit(cohort.patients)
        hospitals, within = model.hospitals_, model.profile_verdicts_.filter(pl.col("flag") != "none")
    sound = hospitals.filter(pl.col("flag") != "none", pl.col("caution").is_null())
    flags, cautioned = dict(sound["group", "flag"].rows()), set(hospitals.drop_nulls("caution")["group"])
    worse, shallow = truth["hospital"], truth["shallow_coder"]
    return {
        "Four profiles are found": model.n_clusters_ == 4,
        "The worse hospital is named": flags.get(worse) == "higher",
        "Another is named without a caution": bool(flags.keys() - {worse}),
        "Another is named so within a profile": bool(set(within["group"]) - cautioned - {worse}),
        "The shallow coder is cautioned": shallow in cautioned,
        "Another is cautioned": bool(cautioned - {shallow}),
        "A false shift of codes": cohort.code_change["shifted"].any(),
    }


if __name__ == "__main__":
    regions = int(sys.argv[1]) if len(sys.argv) > 1 else 40
    found = pl.DataFrame(Runner(jobs=0).run("", [partial(outcome, seed) for seed in range(1, regions + 1)]))
    show(["Regions", *found.columns], [[regions, *found.sum().row(0)]])
