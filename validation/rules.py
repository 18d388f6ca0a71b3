"""Every data-quality rule: what a failure means, what to do, and how much is tolerated."""

from typing import NamedTuple


class Rule(NamedTuple):
    problem: str
    remedy: str
    threshold: float | None = None
    """The tolerated share of a rule that warns. None marks one that stops the run past `max_set_aside`."""
    unit: str = "rows"
    stops: bool = False
    """It stops the run past its own threshold, and warns below it."""
    acceptable: bool = False
    """`--accept-change` lets a run go on past it."""


_SYSTEM = "Correct icd_version, or under [extract] icd10_from or code_system"

_DELIVER = "Have the whole table delivered again"

RULES = {
    "cut_file": Rule("a file breaks off in the middle of a row", _DELIVER, 0, "files", stops=True, acceptable=True),
    "lost_rows": Rule("records that the last run had are gone", _DELIVER, 0.01, stops=True, acceptable=True),
    "lost_months": Rule(
        "a month has lost over a tenth of its records since the last run", _DELIVER, 0, "months", True, acceptable=True
    ),
    "lost_hospitals": Rule(
        "a hospital has lost many of its records since the last run",
        "Check that its records were delivered, under the same code",
        0,
        "hospitals",
        stops=True,
        acceptable=True,
    ),
    "silent_hospitals": Rule(
        "a hospital has hardly any records in the new months", "Check whether it has closed, or is late", 0, "hospitals"
    ),
    "broken_row": Rule(
        "a row has one cell only, or more cells than the header",
        "Remove footers, and quote cells that hold the delimiter",
    ),
    "missing_value": Rule("a value that is needed is blank", "Fill it in"),
    "unreadable_date": Rule(
        "a date cannot be read",
        "Check that the day exists, and write it as 2020-12-31. For day numbers, set date_origin",
    ),
    "unreadable_sex": Rule("a sex cannot be read", "Write M or F, or map the codes with values in the layout"),
    "unreadable_flag": Rule("a flag is neither yes nor no", "Write 1 or 0, or map the codes with values in the layout"),
    "unreadable_hospital": Rule(
        "a hospital code has the wrong length, or is a formula error", "Correct it, or change widths in the layout"
    ),
    "unreadable_version": Rule("a code system is neither 9 nor 10", "Correct it, or map it with values in the layout"),
    "wrong_code_system": Rule("a record's codes are all of the other system, and match nothing", _SYSTEM),
    "unknown_patient": Rule(
        "a patient is not in the patients table", "Export all tables for the same people, with the same ids"
    ),
    "discharge_before_admission": Rule("a discharge is before its admission", "Correct the dates"),
    "unmatched_stay": Rule("a stay has no one patient in the file of identities", "Deliver both files whole"),
    "undated_death": Rule("a death has no date", "Fill in the date"),
    "conflicting_rows": Rule("different rows have one id", "Keep the right one"),
    "unknown_fate": Rule("a row that may record the patient's death or exit was set aside", "Mend that row"),
    "placeholder_dates": Rule(
        "many patients share a death or exit date that comes before their birth, so it seems to stand for none",
        'Leave it blank, or replace it with "" by values in the layout',
        unit="cells",
    ),
    "contradicted_deaths": Rule(
        "a stay ended in death, but the registry or a later visit says otherwise",
        "Check which discharge mode means death, and map it with values in the layout",
        unit="deaths",
    ),
    "deaths_after_exit": Rule(
        "a death in follow-up comes after the patient's exit, and does not count",
        "If exit_date is not a move out of the region, set exit_date = false in the layout",
        0.5,
        "deaths",
        stops=True,
    ),
    "filtered_deaths": Rule(
        "a death is recorded only on a row that the layout leaves out, and does not count",
        "Add it to the registry",
        0,
        "deaths",
    ),
    "unregistered_patients": Rule(
        "patients are not in the registry, so their deaths may be missed",
        "Check that it covers them, under the same ids",
        0.05,
        "patients",
    ),
    "unknown_kinds": Rule(
        "rows are of a kind that the layout does not know, and are left out",
        "Add each value to values or to ignore, in the table's where",
        0,
    ),
    "repeated_row": Rule(
        "a row repeats an earlier one, and counts once", "Check the export, unless its files are meant to overlap", 0.05
    ),
    "short_rows": Rule(
        "a row has fewer cells than the header, and the rest were read as blank", "Check that the file is whole", 0
    ),
    "blank_flags": Rule("a COVID flag is blank, and was read as no", 'Fill it in, or set covid_by = "either"', 0),
    "malformed_codes": Rule(
        "a code is malformed, and matches nothing",
        "Check the column and its coding system; in OMOP, add the concept and concept_ancestor tables",
        0.01,
        "cells",
    ),
    "blank_codes": Rule("a record has no first code", "Check that the column was exported", 0.5),
    "icd10_codes": Rule("a code is ICD-10 in a record of ICD-9-CM, and matches nothing", _SYSTEM, 0, "cells"),
    "icd9_codes": Rule("a code is ICD-9-CM in a record of ICD-10, and matches nothing", _SYSTEM, 0, "cells"),
    "code_change": Rule(
        "a condition's share of stays shifted with the change to ICD-10, which may pass for a change in the patients",
        "Compare its codes in the two systems, in code_change.csv",
        0,
        "conditions",
    ),
    "short_icd10_codes": Rule(
        "an ICD-10 code has three characters only; if it was cut, longer entries cannot match",
        "Export whole codes",
        0.5,
        "cells",
    ),
    "no_principal": Rule(
        "a stay has an index code but no principal diagnosis, and is passed over",
        'Check whether one hospital omits it, or under [cohort.index] set position = "any"',
        0,
    ),
    "tied_index_stays": Rule(
        "two hospitals admitted a patient on the index day, and the lower admission_id decided which one counts",
        "Flag the stay that ended in a transfer",
        0,
        "patients",
    ),
    "unnamed_hospitals": Rule(
        "a hospital has no name, and is shown by its code", "Add it to hospitals", 0, "hospitals"
    ),
    "three_digit_codes": Rule(
        "a code has three digits only; if it was cut, longer entries cannot match", "Export whole codes", 0.3, "cells"
    ),
    "short_drug_codes": Rule(
        "an ATC code has under seven characters, so longer entries cannot match", "Export whole codes", 0.3, "cells"
    ),
    "lost_zeros": Rule(
        "codes seem to have passed through numbers and lost zeros", "Export the codes again as text", 0, "files"
    ),
    "unlinked_ids": Rule(
        "records link to no stay or ER visit, and are not used", "Check that the tables use the same ids", 0.05
    ),
    "patients_without_drugs": Rule(
        "cohort patients have no dispensing at all", "Check that the drug table covers them, under the same ids", 0.5
    ),
    "missing_month": Rule("a month has few records or none", "Check that every file was delivered", 0, "months"),
    "short_history": Rule(
        "records start after the look-back does, so earlier conditions and stays are missed",
        "Extend the extract, start the index window later, or lower history_years",
        0,
        "months",
    ),
    "deaths_stop_early": Rule(
        "deaths stop or thin out before data_through, so mortality may be too low",
        "Update the registry, or lower data_through",
        0,
        "checks",
    ),
    "stale_data_through": Rule(
        "stays go on well past data_through, and are ignored",
        "Move data_through on, or replace it with lag_days",
        0,
        "checks",
    ),
    "stays_after_death": Rule(
        "a stay begins after the patient's death", "Check the death dates and the linkage", 0.001
    ),
    "ranges": Rule(
        "a mean is outside its plausible range", "Check the extract, or set the range under [validation]", 0, "checks"
    ),
    "drift": Rule("the cohort has moved since the last run", "Compare the two runs with frailmix diff", 0, "checks"),
}
