"""The rules of the preset hf-covid in plain Python, on rows of text, to hold the SQL against."""

import re
from collections import Counter, defaultdict
from datetime import date, timedelta

from support import ROOT, read_rows

DEFAULTS = {
    "heart_failure_from": date(2018, 1, 1),
    "heart_failure_to": date(2020, 12, 31),
    "heart_failure_drgs": ["127"],
    "covid_from": date(2020, 1, 31),
    "covid_to": date(2021, 6, 18),
    "covid_codes": [],
    "min_age": 0,
    "transfer_gap_days": 1,
    "reinfection_days": 90,
    "min_hospital_patients": 50,
    "follow_up_days": 90,
    "history_years": 5,
    "history_includes_er": False,
    "conditions": {},
}
STEPS = (
    "registered heart_failure covid_admission heart_failure_first consistent old_enough not_transferred "
    "single_infection"
)
CONDITIONS, MCS = (
    [row for row in read_rows(ROOT / "cohort" / "codes" / f"{name}.csv") if row["system"] != "icd10"]
    for name in ("conditions", "mcs")
)


def day(text):
    return date.fromisoformat(text[:10]) if text and not text.startswith("9999") else None


def codes(row):
    return [value for name, value in row.items() if re.fullmatch(r"dx\d+", name) and value]


def matches(entry, found):
    low, _, high = entry.partition("-")
    return any(len(code) >= len(low) and low <= code[: len(low)] <= (high or low) for code in found)


def has(condition, found):
    return any(matches(row["code"], found) for row in CONDITIONS if row["condition"] == condition)


def score(diagnoses, drugs):
    found = {"icd9cm": diagnoses, "atc": drugs}
    return sum(
        {row["condition"]: int(row["weight"]) for row in MCS if matches(row["code"], found[row["system"]])}.values()
    )


def years_before(moment, years):
    try:
        return moment.replace(year=moment.year - years)
    except ValueError:
        return moment.replace(year=moment.year - years, day=28)


def build(tables, **settings):
    """The cohort's rows, and the attrition."""
    rules, records = DEFAULTS | settings, defaultdict(lambda: defaultdict(list))
    for name in ("admissions", "er_visits", "dispensings"):
        for row in tables.get(name, []):
            records[row["patient_id"]][name].append(row)
    passed, eligible = Counter(), []
    for patient in tables["patients"]:
        for step, row in zip(STEPS.split(), follow(patient, records[patient["patient_id"]], rules), strict=False):
            passed[step] += 1
            eligible += [row] if row else []
    sizes = Counter(row["hospital"] for row in eligible)
    cohort = [row for row in eligible if sizes[row["hospital"]] >= rules["min_hospital_patients"]]
    attrition = {step: passed[step] for step in STEPS.split()} | {"large_hospital": len(cohort)}
    return sorted(cohort, key=lambda row: row["patient_id"]), attrition


def follow(patient, own, rules):
    """Yields once for each step that the patient passes, the last time with their row."""
    yield
    stays, through = own["admissions"], rules["data_through"]
    dated = [(day(row["admission_date"]), row) for row in stays]
    visits = [(day(row["visit_date"]), row) for row in own["er_visits"]]
    failures = [
        when
        for when, row in dated + visits
        if rules["heart_failure_from"] <= when <= rules["heart_failure_to"]
        and (row.get("drg", "").lstrip("0") in rules["heart_failure_drgs"] or has("heart_failure", codes(row)))
    ]
    if not failures:
        return
    yield

    def is_covid(row):
        return (
            row["covid"] == "1" if "covid" in row else any(matches(entry, codes(row)) for entry in rules["covid_codes"])
        )

    covid = [(when, row) for when, row in dated if is_covid(row) and when <= through]
    within = [
        (when, row["admission_id"], row) for when, row in covid if rules["covid_from"] <= when <= rules["covid_to"]
    ]
    if not within:
        return
    yield
    index, _, stay = min(within, key=lambda found: found[:2])
    if not any(when < index for when in failures):
        return
    yield
    birth, death, exit_ = (day(patient.get(name)) for name in ("birth_date", "death_date", "exit_date"))
    if not patient["sex"] or not birth or birth > index or (death and death < index) or (exit_ and exit_ < index):
        return
    yield
    age = index.year - birth.year - ((index.month, index.day) < (birth.month, birth.day))
    if age < rules["min_age"]:
        return
    yield
    end = day(stay["discharge_date"]) or index
    gaps = [
        max((when - end).days, (index - (day(row["discharge_date"]) or when)).days)
        for when, row in dated
        if row["hospital_id"] != stay["hospital_id"]
    ]
    if stay.get("transfer") == "1" or any(gap <= rules["transfer_gap_days"] for gap in gaps):
        return
    yield
    if any((when - index).days >= rules["reinfection_days"] for when, _ in covid):
        return

    last = min(filter(None, [exit_, through]))
    died = bool(death) and death <= last and (death - index).days < rules["follow_up_days"]
    stop = death if died else min(last, index + timedelta(rules["follow_up_days"]))
    first = years_before(index, rules["history_years"])
    past = [
        code
        for when, row in dated + visits * rules["history_includes_er"]
        if first <= when < index
        for code in codes(row)
    ]
    drugs = [row["atc"] for row in own["dispensings"] if first <= day(row["dispensing_date"]) < index]
    looked_in = {"history": past, "index": codes(stay), "either": past + codes(stay)}
    sources = {"copd": "history", "brh": "history", "pna": "index", "rf": "index"} | rules["conditions"]
    row = {"patient_id": patient["patient_id"], "hospital": stay["hospital_id"], "index_date": index}
    row |= {
        "time": max((stop - index).days, 1),
        "status": int(died),
        "age": age,
        "sex": patient["sex"],
        "mcs": score(past, drugs),
    }
    row |= {name: int(has(name, looked_in[source])) for name, source in sources.items()}
    yield {name: str(value) for name, value in row.items()}
