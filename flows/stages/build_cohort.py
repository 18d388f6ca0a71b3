"""The stage that applies the cohort's rules."""

from collections.abc import Iterator
from dataclasses import replace

from ...audit.manifest import Cached
from ...cohort.build import Cohort, apply_cohort_rules
from ...cohort.code_lists import code_lists, condition_sources
from ...cohort.settings import CohortSettings
from ...common.rule_count import RuleCount
from .hash_inputs import HashedInputs
from .read_input import StagedExtract
from .run_setup import RunSetup
from .study_cohort import CACHED_FILES, StudyCohort, cohort_key

_NEARLY_ALL = 0.8


def build_cohort(
    run: RunSetup, inputs: HashedInputs | None, source: StagedExtract | StudyCohort, losses: list[RuleCount]
) -> StudyCohort:
    if isinstance(source, StagedExtract):
        cohort = _from_extract(source, run.study.cohort)
        files = [*CACHED_FILES, *["code_change.csv"] * (cohort.code_change is not None)]
        cohort = replace(cohort, cached=Cached(key=cohort_key(run, inputs), files=files) if inputs else None)
    else:
        cohort = replace(source)  # a result of its own, which Prefect can tell from the earlier stage's
    if not (cohort.cached and cohort.cached.reused_from):
        cohort.store(run)
    if inputs:
        inputs.check_unchanged(run.study)
    return replace(cohort, account=cohort.account.adding(losses))  # not stored, as they depend on the last run


def _from_extract(extract: StagedExtract, rules: CohortSettings) -> StudyCohort:
    built = apply_cohort_rules(extract.db, rules, extract.data_through, extract.select_dispensings)
    account = extract.account.adding(built.counts, _caveats(built, rules))
    tables = built.attrition, built.code_counts, built.code_change, built.passed_over
    return StudyCohort(built.patients, account, *tables, extract.data_through, extract.complete_through)


def _caveats(built: Cohort, rules: CohortSettings) -> Iterator[str]:
    sources = condition_sources(rules, code_lists(rules))
    for name, source in sources.items():
        if source != "history" and sum(built.patients[name]) > _NEARLY_ALL * built.patients.height:
            yield (
                f"Nearly every index stay has '{name}', as happens where it is coded with the index condition; "
                f'its effect then means little, and conditions = {{ {name} = "history" }} may suit better'
            )
    derived = ["the conditions"] * (bool(sources) and rules.conditions_file is None)
    if "mcs" in rules.scores and rules.mcs_file is None:
        derived.append("the comorbidity score")
        yield (
            "The codes of the comorbidity score follow a public implementation, and are not confirmed "
            "against Corrao et al. 2017"
        )
    if derived and "icd10" in built.systems:
        yield (
            f"The ICD-10 codes of {' and '.join(derived)} were derived from CMS's General Equivalence Mappings. They "
            "are model-labelled and unconfirmed"
        )
