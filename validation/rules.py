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


_SYSTEM = "Correct icd_version, or set icd10_from or code_system under [extract]"

_DELIVER = "Ask for the whole table to be delivered again"

RULES = {
    "cut_file": Rule("a file ends in the middle of a row", _DELIVER, 0, "files", stops=True, acceptable=True),
    "lost_rows": Rule("records that the last run had are gone", _DELIVER, 0.01, stops=True, acceptable=True),
    "lost_months": Rule(
        "a month has lost over a tenth of its records since the last run", _DELIVER, 0, "months", True, acceptable=True
    ),
    "lost_hospitals": Rule(
        "a hospital has lost many of its records since the last run",
        "Check that its records were delivered. If it has a new code, give that as merged_into in the hospitals table",
        0,
        "hospitals",
        stops=True,
        acceptable=True,
    ),
    "lost_indicator": Rule(
        "an indicator that the last run reported now has too few patients or events",
        "Check the delivery's codes, and any setting that you changed",
        0,
        "checks",
        stops=True,
        acceptable=True,
    ),
    "unchecked_losses": Rule(
        "the counts of the last delivery are missing or damaged, so this one cannot be checked for lost records",
        "Restore that run's restricted folder, or check the delivery yourself",
        0,
        "checks",
        stops=True,
        acceptable=True,
    ),
    "check_not_run": Rule("a check could not be run in full", "Check the delivery yourself", 0, "checks"),
    "silent_hospitals": Rule(
        "a hospital has hardly any records in the last months",
        "Check whether it has closed, or is late",
        0,
        "hospitals",
    ),
    "broken_row": Rule(
        "a row has only one cell, or more cells than the header",
        "Remove any footer, and put quotes around cells that contain the separator",
    ),
    "missing_value": Rule("a required value is missing", "Fill it in"),
    "unreadable_date": Rule(
        "a date cannot be read",
        "Write a whole date that exists, as in 2020-12-31. If the dates are day numbers, set date_origin",
    ),
    "special_missing_date": Rule(
        "a date of death or exit is a special missing value, so the patient may have died or left on an unknown day",
        'Fill in the date. If the value means that there is no such date, replace it with "" in the layout\'s values',
    ),
    "unreadable_age": Rule(
        "an age is not a number of years from 0 to 120", "Correct it, or replace it in the layout's values"
    ),
    "unreadable_sex": Rule("a patient's sex cannot be read", "Write M or F, or list your codes in the layout's values"),
    "unreadable_flag": Rule("a flag is neither yes nor no", "Write 1 or 0, or list your codes in the layout's values"),
    "unreadable_hospital": Rule(
        "a hospital code has the wrong length, or is a formula error", "Correct it, or change widths in the layout"
    ),
    "unreadable_version": Rule("a code system is neither 9 nor 10", "Correct it, or list it in the layout's values"),
    "wrong_code_system": Rule(
        "all the codes of a record belong to the other code system, so they match nothing", _SYSTEM
    ),
    "unknown_patient": Rule(
        "a patient is not in the patients table", "Export all tables for the same people, with the same ids"
    ),
    "discharge_before_admission": Rule("a stay ends before it begins", "Correct the dates"),
    "unmatched_stay": Rule(
        "the file of identities gives no patient for a stay, or more than one", "Check that both files are complete"
    ),
    "undated_death": Rule("a death has no date", "Fill in the date"),
    "blank_death_flag": Rule(
        "a flag of death is blank, and no other record tells whether the patient survived",
        'Fill it in. If a blank means alive, add values = { "" = 0 } to died in the layout',
    ),
    "conflicting_rows": Rule("different rows have the same id", "Keep only the correct row"),
    "unknown_fate": Rule("a row that may record the patient's death or exit was set aside", "Correct that row"),
    "placeholder_dates": Rule(
        "many patients have the same death or exit date before their birth, so it probably means that there is no date",
        'Leave it blank, or replace it with "" in the layout\'s values',
        unit="cells",
    ),
    "contradicted_deaths": Rule(
        "a stay ended in death, but the registry or a later visit contradicts this",
        "Check which discharge mode means death, and list it in the layout's values",
        unit="deaths",
    ),
    "deaths_after_exit": Rule(
        "a patient died during follow-up but after their exit date, so the death is not counted",
        "If exit_date is not a move out of the region, set exit_date = false in the layout",
        0.5,
        "deaths",
        stops=True,
    ),
    "filtered_deaths": Rule(
        "a death is recorded only on a row that the layout leaves out, so it is not counted",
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
        "some rows are of a kind that the layout does not know, so they are left out",
        "In the table's where setting, list each value under either values or ignore",
        0,
    ),
    "repeated_row": Rule(
        "a row repeats an earlier one, and is counted once",
        "Check the export, unless its files are meant to overlap",
        0.05,
    ),
    "short_rows": Rule(
        "a row has fewer cells than the header, so the rest were read as blank", "Check that the file is complete", 0
    ),
    "blank_flags": Rule("a COVID flag is blank, and was read as no", 'Fill it in, or set covid_by = "either"', 0),
    "unknown_flag": Rule(
        "a flag for a planned stay, or for leaving against advice, is neither yes nor no, and was read as a blank",
        "Write 1 or 0, or list your codes in the layout's values",
        0,
    ),
    "blank_planned": Rule(
        "it is not known whether a return was planned, so it counts as a readmission",
        "Fill in the kind of admission, and check whether the blanks are all from one hospital",
        0,
    ),
    "malformed_codes": Rule(
        "a code is not in a valid form, so it matches nothing",
        "Check the column and its code system. If each code has the same letter before it, give that as prefix in the "
        "layout. For OMOP, add the concept and concept_ancestor tables",
        0.01,
        "cells",
    ),
    "blank_codes": Rule("the first code of a record is missing", "Check that the column was exported", 0.5),
    "icd10_codes": Rule("a code is ICD-10 in an ICD-9-CM record, so it matches nothing", _SYSTEM, 0, "cells"),
    "icd9_codes": Rule("a code is ICD-9-CM in an ICD-10 record, so it matches nothing", _SYSTEM, 0, "cells"),
    "code_change": Rule(
        "a condition's share of stays shifted at the change to ICD-10, which may look like a change in the patients",
        "Compare its codes in the two systems, in code_change.csv",
        0,
        "conditions",
    ),
    "short_icd10_codes": Rule(
        "an ICD-10 code has only three characters, so a condition may be missed if it was shortened",
        "Export whole codes",
        0.5,
        "cells",
    ),
    "no_principal": Rule(
        "a stay has an index code but no principal diagnosis, so it is not used as an index stay",
        'Check whether one hospital leaves it blank, or set position = "any" under [cohort.index]',
        0,
    ),
    "tied_index_stays": Rule(
        "a patient has index stays with the same dates in two hospitals, so the lower admission_id was used",
        "Flag the stay that ended in a transfer",
        0,
        "patients",
    ),
    "unnamed_hospitals": Rule(
        "a hospital has no name, and is shown by its code", "Add its name to the hospitals table", 0, "hospitals"
    ),
    "three_digit_codes": Rule(
        "a code has only three digits, so a condition may be missed if it was shortened",
        "Export whole codes",
        0.3,
        "cells",
    ),
    "short_drug_codes": Rule(
        "an ATC code has fewer than seven characters, so a drug may be missed", "Export whole codes", 0.3, "cells"
    ),
    "lost_zeros": Rule(
        "codes seem to have been stored as numbers, and to have lost zeros",
        "Export the codes again as text",
        0,
        "files",
    ),
    "unlinked_ids": Rule(
        "some records belong to no known stay or ER visit, so they are not used",
        "Check that the tables use the same ids",
        0.05,
    ),
    "patients_without_drugs": Rule(
        "some patients in the cohort have no drug records at all",
        "Check that the drug table covers them, under the same ids",
        0.5,
    ),
    "heaped_dates": Rule(
        "too many dates fall on one day, so they probably stand for a whole month or year. Times are then not exact, "
        "and mortality over a short period, such as 30 days, is wrong",
        "Ask for the exact dates",
        0.01,
        "dates",
    ),
    "heaped_hospitals": Rule(
        "many of a hospital's admissions or deaths fall on one day of the month or year, so its times are not exact "
        "and it may be misjudged",
        "Ask for the exact dates",
        0,
        "hospitals",
    ),
    "incomplete_patients": Rule(
        "patients with an index stay have no sex, or neither a birth date nor an age, so they are left out",
        "Fill them in, and check whether they are all from one hospital",
        0.01,
        "patients",
    ),
    "missing_month": Rule("a month has few records or none", "Check that every file was delivered", 0, "months"),
    "short_history": Rule(
        "the records begin later than the history that the study needs, so earlier conditions and stays are missed",
        "Extend the extract, start the index window later, or lower history_years",
        0,
        "months",
    ),
    "deaths_stop_early": Rule(
        "deaths stop or become rare before data_through, so mortality may be too low",
        "Update the registry, or set an earlier data_through",
        0,
        "checks",
    ),
    "stays_stop_early": Rule(
        "stays become rare before data_through, so readmissions may be missed",
        "Ask for the latest stays, or set an earlier data_through",
        0,
        "checks",
    ),
    "stale_data_through": Rule(
        "there are stays long after data_through, and they are ignored",
        "Set a later data_through, or replace it with lag_days",
        0,
        "checks",
    ),
    "stays_after_death": Rule(
        "a stay begins after the patient's death", "Check the death dates and the patients' ids", 0.001
    ),
    "ranges": Rule(
        "a mean is outside its plausible range", "Check the extract, or set the range under [validation]", 0, "checks"
    ),
    "drift": Rule("the cohort has changed since the last run", "Compare the two runs with frailmix diff", 0, "checks"),
}
