"""Time the programme of the preset region against its six studies, each run alone. Every run is a first run.

They are timed with the search for profiles that a new programme has, and without it.

Usage: python benchmarks/programme.py [RESIDENTS [LARGE_RESIDENTS]]

The programme alone is also timed on the second number of residents, unless that is 0. For a quick look, give 40000 0.
"""

import sys
import tempfile
from pathlib import Path

from common import measure, show
from frailmix.flows.study.programme import REGION_INDICATORS, region_lines
from frailmix.flows.study.scaffold import profile_lines


def alone(programme: Path, name: str) -> Path:
    """Write the study file of one indicator."""
    preset, outcome = REGION_INDICATORS[name]
    text = programme.read_text(encoding="utf-8").replace(region_lines(), "")
    path = programme.with_name(f"{name}.toml")
    path.write_text(text.replace("[cohort]", f'[cohort]\npreset = "{preset}"\noutcome = "{outcome}"'), encoding="utf-8")
    return path


def row(residents: int, with_studies: bool, with_profiles: bool) -> list[object]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        measure("synth", folder, "--preset", "region", "--residents", residents, "--format", "parquet")
        if not with_profiles:
            text = (folder / "study.toml").read_text(encoding="utf-8")
            (folder / "study.toml").write_text(text.replace(profile_lines(), ""), encoding="utf-8")
        programme = measure("run", folder / "study.toml", "--out", folder / "together")
        if not with_studies:
            return [f"{residents:,}", with_profiles, programme, "", ""]
        studies = [
            measure("run", alone(folder / "study.toml", one), "--out", folder / one) for one in REGION_INDICATORS
        ]
    seconds = sum(one.seconds for one in studies)
    six = f"{seconds:.1f} s, {max(one.megabytes for one in studies):,.0f} MB"
    return [f"{residents:,}", with_profiles, programme, six, f"{programme.seconds / seconds:.2f}"]


if __name__ == "__main__":
    usual, large = [*map(int, sys.argv[1:]), *[1_000_000, 10_000_000][len(sys.argv) - 1 :]]
    plan = [(usual, True, True), (usual, True, False), (large, False, False)]
    rows = (row(*one) for one in plan if one[0])
    show(
        ["Residents", "With profiles", "The programme", "Its six studies, one after another", "Ratio of the times"],
        rows,
    )
