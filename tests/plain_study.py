"""The general rules of a study in plain Python, on rows of text, to hold the SQL against."""

from collections import Counter, defaultdict
from datetime import date, timedelta

from plain_cohort import codes, day, matches, years_before
from plain_episodes import charged, episodes
from support import ROOT, read_rows

SCORES = {name: read_rows(ROOT / "cohort" / "codes" / f"{name}.csv") for name in ("charlson", "elixhauser", "mcs")}
GRAVER = {
    "charlson": {
        "diabetes": "complicated_diabetes",
        "mild_liver_disease": "severe_liver_disease",
        "cancer": "metastatic_cancer",
    },
    "elixhauser": {
        "diabetes": "complicated_diabetes",
        "hypertension": "complicated_hypertension",
        "solid_tumour": "metastatic_cancer",
    },
    "mcs": {},
}


def system_of(row, icd10_from):
    if row.get("icd_version"):
        return {"9": "icd9cm", "10": "icd10"}[row["icd_version"]]
    coded_on = day(row.get("discharge_date") or row.get("admission_date") or row["visit_date"])
    return "icd10" if coded_on >= icd10_from else "icd9cm"


def has(listed, system, found):
    return any(matches(entry, found) for entry in listed.get(system, ()))


def build(tables, icd10_from, rules):
    """The cohort's rows, and the attrition."""
    records = defaultdict(list)
    for row in tables["admissions"] + tables["er_visits"]:
        when = day(row.get("admission_date") or row["visit_date"])
        records[row["patient_id"]].append(row | {"when": when, "system": system_of(row, icd10_from)})
    passed, eligible = Counter(), []
    for patient in tables["patients"]:
        for result in follow(patient, records[patient["patient_id"]], rules):
            if isinstance(result, str):
                passed[result] += 1
            else:
                eligible.append(result)
    sizes = Counter(row["hospital"] for row in eligible)
    cohort = [row for row in eligible if sizes[row["hospital"]] >= rules["min_hospital_patients"]]
    return sorted(cohort, key=lambda row: row["patient_id"]), {**passed, "large_hospital": len(cohort)}


def follow(patient, own, rules):
    """Yields each step that the patient passes, and then their row."""
    yield "registered"
    event, prior, through = rules["index"], rules.get("prior"), rules["data_through"]
    if prior:
        earlier = [
            row["when"]
            for row in own
            if prior["from"] <= row["when"] <= prior["to"]
            and (row["drg"] in prior["drgs"] or has(prior["codes"], row["system"], codes(row)))
        ]
        if not earlier:
            return
        yield "prior"

    stays = [row for row in own if "admission_id" in row]
    principal = event["position"] == "principal"
    matching = [row for row in stays if has(event["codes"], row["system"], [row["dx1"]] if principal else codes(row))]
    if event["transfers"] == "keep":
        options = [(row, one, *charged(row, one)) for one in episodes(stays) for row in one if row in matching]
    else:
        matching.sort(key=lambda row: (row["when"], row["admission_id"]))
        options = [(row, [row], row, False) for row in matching]
    fresh = [
        (row, episode, stay, too_late)
        for row, episode, stay, too_late in options
        if row["when"] <= through
        and event["from"] <= stay["when"] <= event.get("to", date.max)
        and not any(0 < (row["when"] - other["when"]).days <= event["washout_days"] for other in matching)
    ]
    if not fresh:
        return
    yield "index_admission"
    matched, episode, stay, too_late = fresh[0]
    index, at_index = stay["when"], [row for row in episode if row["when"] <= matched["when"]]
    if prior:
        if min(earlier) >= index:
            return
        yield "prior_first"

    birth, death, exit_ = (day(patient[name]) for name in ("birth_date", "death_date", "exit_date"))
    if not patient["sex"] or not birth or birth > index or (death and death < index) or (exit_ and exit_ < index):
        return
    yield "consistent"
    age = index.year - birth.year - ((index.month, index.day) < (birth.month, birth.day))
    if age < rules["min_age"]:
        return
    yield "old_enough"
    first = years_before(index, rules["history_years"])
    history = [row for row in (own if rules["history_includes_er"] else stays) if first <= row["when"] < index]
    history = [row for row in history if row not in episode]
    for exclusion in rules["exclude"]:
        if any(
            has(exclusion["codes"], row["system"], codes(row))
            for row in {"index": at_index, "history": history}[exclusion["where"]]
        ):
            return
        yield f"without_{exclusion['label'].lower()}"
    if event["transfers"] == "exclude":
        end = day(stay["discharge_date"]) or index
        elsewhere = [row for row in stays if row["hospital_id"] != stay["hospital_id"]]
        gaps = [
            max((row["when"] - end).days, (index - (day(row["discharge_date"]) or row["when"])).days)
            for row in elsewhere
        ]
        if stay["transfer"] == "1" or any(gap <= 1 for gap in gaps):
            return
        yield "not_transferred"
    elif too_late:
        return
    else:
        yield "not_transferred_in"

    stop = min(filter(None, [exit_, through, index + timedelta(rules["follow_up_days"])]))
    died = bool(death) and death <= stop
    row = {"patient_id": patient["patient_id"], "hospital": stay["hospital_id"], "index_date": index}
    row |= {
        "time": max(((death if died else stop) - index).days, 1),
        "status": int(died),
        "age": age,
        "sex": patient["sex"],
    }
    found = defaultdict(list)
    for record in history:
        found[record["system"]] += codes(record)
    if rules["scores_include_index"]:
        for record in at_index:
            found[record["system"]] += [code for code in codes(record) if code != record["dx1"]]
    for name in rules["scores"]:
        weights = {
            one["condition"]: int(one["weight"]) for one in SCORES[name] if matches(one["code"], found[one["system"]])
        }
        row[name] = sum(weight for condition, weight in weights.items() if GRAVER[name].get(condition) not in weights)
        row |= {f"{name}_{one['condition']}": int(one["condition"] in weights) for one in SCORES[name] if name != "mcs"}
    yield {name: str(value) for name, value in row.items()}
