"""How often a study of the preset ami names the one worse hospital of its synthetic region, and any other.

python benchmarks/acute_presets.py [REGIONS]     40 by default
"""

import sys
import tempfile
import warnings
from pathlib import Path

import polars as pl

from common import show
from frailmix import FitWarning, FrailtyCWM
from frailmix.flows.commands.check import check_input
from frailmix.flows.commands.synthesise import DEFAULT_RESIDENTS, synthesise, true_hospitals
from frailmix.flows.study.loading import load_study


def outcome(seed: int, folder: Path) -> tuple[bool, ...]:
    study = load_study(synthesise(folder, DEFAULT_RESIDENTS, seed, "parquet", "ami"))
    cohort = check_input(study, None).cohort
    assert cohort and cohort.code_change is not None
    model = FrailtyCWM(regressors=study.model.regressors, admitted="index_date", clusters=1, baseline="weibull")
    hospitals, truth = model.fit(cohort.patients).hospitals_, true_hospitals(folder)
    sound = hospitals.filter(pl.col("flag") != "none", pl.col("caution").is_null())
    flags, cautioned = dict(sound["group", "flag"].rows()), set(hospitals.drop_nulls("caution")["group"])
    named = flags.pop(truth["hospital"], None) == "higher", bool(flags)
    shallow = truth["shallow_coder"]
    return *named, shallow in cautioned, bool(cautioned - {shallow}), cohort.code_change["shifted"].any()


if __name__ == "__main__":
    warnings.simplefilter("ignore", FitWarning)
    regions = int(sys.argv[1]) if len(sys.argv) > 1 else 40
    with tempfile.TemporaryDirectory() as temporary:
        found = [outcome(seed, Path(temporary)) for seed in range(1, regions + 1)]
    header = ["Regions", "The worse hospital is named", "Another is named without a caution"]
    header += ["The shallow coder is cautioned", "Another is cautioned", "A false shift of codes"]
    show(header, [[regions, *map(sum, zip(*found, strict=True))]])
