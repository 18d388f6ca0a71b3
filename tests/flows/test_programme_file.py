"""How a programme's file is read."""

import pytest
from support import cli

from frailmix.common.user_errors import InputError
from frailmix.flows.study.programme import load_plan

TOP = 'name = "region"\n[extract]\npath = "extract"\n[cohort]\nlag_days = 60\nindex.years = 3\n'
AMI = '[[indicator]]\nname = "ami"\ncohort = { preset = "ami" }\n'


def loaded(folder, text):
    (folder / "study.toml").write_text(text)
    return load_plan(folder / "study.toml")


def test_an_indicators_lines_are_laid_over_those_of_the_file(tmp_path):
    own = '[[indicator]]\nname = "late"\ncohort = { preset = "stroke", lag_days = 90, index.every_episode = true }\n'
    rules = {name: study.cohort for name, study in loaded(tmp_path, TOP + AMI + own).indicators.items()}
    found = {name: (one.preset, one.lag_days, one.event.years, one.event.every_episode) for name, one in rules.items()}
    assert found == {"ami": ("ami", 60, 3, False), "late": ("stroke", 90, 3, True)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOP + AMI + AMI.replace('name = "ami"', 'name = "AMI"'), "Two indicators are named 'AMI'"),
        (TOP + AMI.replace('name = "ami"', 'name = "../up"'), "Indicator 1 needs a name"),
        (TOP + AMI.replace("[[indicator]]", "[indicator]"), "with two pairs of brackets"),
        (TOP + AMI + 'extract = { path = "other" }', r"indicator ami: \[extract\] must be the same"),
        (TOP + AMI + "report = { min_count = 3 }", r"\[report\] min_count must be the same"),
        (TOP + AMI + "model = { clustres = 2 }", "indicator ami: .*clustres is not a setting. Did you mean"),
        (TOP.replace("[extract]", "[table]") + AMI, "A programme reads one extract"),
        (TOP + AMI * 101, "the limit is 100"),
    ],
)
def test_a_wrong_programme_is_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, text)


@pytest.mark.parametrize("layout", ["native", "sdo", "omop"])
def test_init_writes_the_regions_six_indicators(layout, tmp_path):
    assert cli("init", tmp_path, "--preset=region", f"--layout={layout}").status == 0
    found = [(one.cohort.preset, one.cohort.outcome) for one in load_plan(tmp_path).indicators.values()]
    deaths = [(preset, "death") for preset in ("ami", "stroke", "hip-fracture", "heart-failure")]
    assert found == [*deaths, ("ami", "readmission"), ("heart-failure", "readmission")]


def test_the_examples_in_the_file_that_init_writes_are_valid(tmp_path):
    cli("init", tmp_path, "--preset=region")
    header, name, rest = (tmp_path / "study.toml").read_text().partition('name = "region"')
    assert loaded(tmp_path, header + name + rest.replace("\n# ", "\n")).first.cohort.event.years == 3
