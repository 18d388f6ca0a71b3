"""The stage that applies the cohort's rules."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from ...audit.manifest import Cached
from ...cohort.build import Cohort, apply_cohort_rules
from ...cohort.code_checks import NoIndexCode
from ...cohort.code_lists import code_lists, condition_sources
from ...cohort.settings import CohortSettings
from ...common.rule_count import RuleCount
from ...common.user_errors import InputError
from ...validation.findings import describe, judge
from ...validation.settings import ValidationSettings
from .hash_inputs import HashedInputs
from .read_input import StagedExtract
from .run_setup import RunSetup
from .study_cohort import CACHED_FILES, StudyCohort, cohort_key

_NEARLY_ALL = 0.8


def build_cohort(
    run: RunSetup,
    inputs: HashedInputs | None,
    source: StagedExtract | StudyCohort,
    losses: list[RuleCount],
    check_unchanged: bool = True,
) -> StudyCohort:
    """Build the cohort, and store it. A programme checks that the input is unchanged only after its last cohort."""
    cohort = _from_extract(source, run.study.cohort) if isinstance(source, StagedExtract) else source
    if inputs and isinstance(source, StagedExtract):
        files = CACHED_FILES if cohort.code_change is None else [*CACHED_FILES, "code_change.csv"]
        cohort = replace(cohort, cached=Cached(key=cohort_key(run, inputs), files=files))
    if not (cohort.cached and cohort.cached.reused_from):
        cohort.store(run)
    if inputs and check_unchanged:
        inputs.check_unchanged(run.study)
    return replace(cohort, account=cohort.account.adding(losses))  # not stored, as they depend on the last run


def _from_extract(staged: StagedExtract, rules: CohortSettings) -> StudyCohort:
    try:
        built = apply_cohort_rules(
            staged.reading.db,
            rules,
            staged.data_through,
            staged.reading.extract.select_dispensings,
            staged.followed_through,
        )
    except NoIndexCode:
        _refuse_malformed_codes(staged.account.counts)
        raise
    account = staged.account.adding(
        built.counts, [*_caveats(built, rules), *_readmission_caveats(built, staged, rules)]
    )
    return StudyCohort(
        patients=built.patients,
        account=account,
        attrition=built.attrition,
        code_counts=built.code_counts,
        code_change=built.code_change,
        passed_over=built.passed_over,
        data_through=staged.followed_through,
        complete_through=staged.complete_through,
        index_stays=built.index_stays,
        in_hospital_only=staged.reading.extract.in_hospital_only,
        any_readmission=rules.of_readmission and "planned" not in built.given,
    )


def _refuse_malformed_codes(counts: Iterable[RuleCount]) -> None:
    """Blame the extract's diagnoses, and not the study's list, if most of them cannot be read."""
    malformed = [count for count in counts if (count.rule, count.column) == ("malformed_codes", "diagnoses")]
    if mostly := [count for count in malformed if count.failed * 2 > count.checked]:
        causes = describe(judge(mostly, ValidationSettings()))
        raise InputError(
            "\n".join(["No index stay was found, because the diagnoses cannot be read.", *causes])
        ) from None


def _readmission_caveats(built: Cohort, staged: StagedExtract, rules: CohortSettings) -> Iterator[str]:
    if not rules.of_readmission:
        return
    if "planned" not in built.given:
        yield (
            "The extract does not say which stays were planned, so the outcome is any readmission. A hospital that "
            "plans many returns then looks worse than it is. To tell them apart, set planned under "
            "[extract.tables.admissions]"
        )
    untold = {"against_advice": "left against advice", "transfer": "were transferred to a stay that is not in it"}
    if lacking := [name for name in untold if name not in built.given]:
        yield (
            f"The extract does not say which patients {' or '.join(map(untold.__getitem__, lacking))}, so they stay in "
            f"the study. To leave them out, set {' and '.join(lacking)} under [extract.tables.admissions]"
        )
    if staged.reading.extract.in_hospital_only:
        yield (
            "Patients who died at home count as if they could still be readmitted. A hospital where many of them died "
            "therefore seems to readmit less than it does"
        )
    if days := (staged.data_through - staged.followed_through).days:
        yield (
            f"Follow-up ends {days:,} days before the other records do. A stay reaches the extract only at discharge, "
            "so some of the readmissions of those days are not yet known"
        )


def _caveats(built: Cohort, rules: CohortSettings) -> Iterator[str]:
    if built.has_non_residents:
        unseen = (
            "Their stays and deaths there are not seen"
            if rules.of_readmission
            else "They count as alive after discharge"
        )
        yield (
            f"Some patients are not in the registry, and probably live in another region. {unseen}, which favours the "
            "hospitals that treat many of them. To leave them out, set residents_only = true under [cohort]"
        )
    sources = condition_sources(rules, code_lists(rules))
    for name, source in sources.items():
        if source != "history" and sum(built.patients[name]) > _NEARLY_ALL * built.patients.height:
            yield (
                f"Nearly every index stay has '{name}'. This happens where it is coded together with the index "
                "condition, and its effect then means little. To take it from earlier stays only, set "
                f'conditions = {{ {name} = "history" }}'
            )
    derived = ["the conditions"] if sources and rules.conditions_file is None else []
    if "mcs" in rules.scores and rules.mcs_file is None:
        derived.append("the comorbidity score")
        yield (
            "The codes of the comorbidity score follow a public implementation. They are not confirmed "
            "against Corrao et al. 2017, the paper that defines the score"
        )
    if derived and "icd10" in built.systems:
        yield (
            f"The ICD-10 codes of {' and '.join(derived)} were derived from CMS's General Equivalence Mappings. They "
            "are model-labelled: a language model wrote them, and no clinician has checked them"
        )
