"""The true kinds of patient in the acute regions, and the new studies that look for them."""

import polars as pl
import pytest
from support import cli, cohort_of, fit

from frailmix.common.partitions import adjusted_rand_index
from frailmix.flows.study.loading import completed_study
from frailmix.flows.study.programme import load_plan, studies_of


def new_models(folder, preset):
    assert cli("init", folder, "--preset", preset).status == 0
    return [study.model for study in studies_of(load_plan(folder))]


def model_of_preset(preset):
    return completed_study({"name": "old", "extract": {"path": "extract"}, "cohort": {"preset": preset}}).model


@pytest.mark.parametrize(("preset", "algorithm"), [("ami", "em"), ("region", "em"), ("hf-covid", "cem")])
def test_init_writes_em_only_for_acute_conditions(preset, algorithm, tmp_path):
    assert {model.algorithm for model in new_models(tmp_path, preset)} == {algorithm}


@pytest.mark.parametrize("preset", ["stroke", "region"])
def test_a_new_studys_verdicts_allow_for_what_the_preset_does(preset, tmp_path):
    assert {model.case_mix for model in new_models(tmp_path, preset)} == {model_of_preset("stroke").case_mix}


def test_an_older_study_keeps_its_model():
    model = model_of_preset("ami")
    assert (model.algorithm, model.clusters, tuple(model.categorical)) == ("cem", (1, 2, 3), ())


@pytest.fixture(scope="module")
def region(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kinds")
    assert cli("synth", folder, "--preset=ami", "--residents=8000").status == 0
    cohort_of(folder / "study.toml")
    return folder


@pytest.fixture(scope="module")
def cohort(region):
    kinds = pl.read_csv(region / "true_kinds.csv")
    return pl.read_csv(region / "out" / "cohort.csv").join(kinds, on="patient_id", how="left")


@pytest.mark.slow
def test_every_patient_of_the_cohort_has_a_true_kind(cohort):
    assert cohort["true_kind"].null_count() == 0


@pytest.mark.slow
def test_the_study_that_synth_writes_tells_the_kinds_apart(region, cohort):
    study = load_plan(region).model
    columns = {"continuous": study.continuous, "categorical": study.categorical, "algorithm": study.algorithm}
    model = fit(cohort, **columns, clusters=4, baseline="exponential", frailty="none", starts=2)
    assert adjusted_rand_index(cohort["true_kind"].rank("dense").to_numpy(), model.labels_) > 0.55
