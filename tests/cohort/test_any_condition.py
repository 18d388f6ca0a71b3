"""Studies of any condition: the general rules, the presets, and the study file."""

import json
import re
from datetime import date, timedelta

import numpy as np
import plain_study
import pytest
from reading import assert_edge_cohort, built, refusal
from support import EDGE, cli, edge_tables, publish, read_rows, toml, without_profiles, write_study

from frailmix.cohort.preset_files import HF_COVID_KEYS
from frailmix.flows.study.loading import load_study, recorded_study
from frailmix.report import figures

CHANGE = date(2026, 1, 1)
# V100, V113, E871 and E860 are in both, and mean different things.
CODES = {
    "icd9cm": "41071 41071 41001 4280 25000 25040 1970 1629 V100 V113 E871 E860 5715 5722 4019 40291 2780 78551",
    "icd10": "I214 I214 I220 I500 E119 E112 C780 C349 V100 V113 E871 E860 K746 K766 I10 I110 E669 R570",
}


def random_case(seed):
    """Records that crowd around the change of system and each rule's boundary."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    cancer = {"label": "Cancer", "codes": {"icd9cm": ["196-199", "V10"], "icd10": ["C77-C80"]}, "where": "history"}
    shock = {"label": "Shock", "codes": {"icd9cm": ["78551"], "icd10": ["R570"]}, "where": "index"}
    rules = {
        "data_through": pick(date(2026, 9, 30), date(2026, 1, 20)),
        "follow_up_days": pick(30, 90),
        "min_age": pick(0, 80),
        "min_hospital_patients": pick(1, 10),
        "history_years": pick(1, 5),
        "history_includes_er": pick(True, False),
        "scores": [["charlson"], ["elixhauser", "mcs"], ["mcs", "charlson", "elixhauser"]][seed % 3],
        "scores_include_index": pick(True, False),
        "exclude": [[], [cancer], [shock, cancer]][seed // 2 % 3],
        "index": {
            "from": date(2025, 12, 1),
            "codes": {"icd9cm": ["410"], "icd10": ["I21", "I22"]},
            "position": ["principal", "any"][seed // 3 % 2],
            "washout_days": pick(0, 30, 365),
            "transfers": pick("keep", "keep", "exclude"),
        }
        | pick({}, {"to": date(2026, 1, 31)}),
    }
    if seed % 2:
        codes = {"icd9cm": ["428", "250"], "icd10": ["I50", "E11"]}
        rules["prior"] = {"codes": codes, "drgs": ["127"], "from": date(2024, 12, 1), "to": date(2026, 1, 15)}

    tables = {"patients": [], "admissions": [], "er_visits": []}
    for number in range(400):
        who, anchor = f"p{number}", pick(date(2025, 12, 1), CHANGE, CHANGE, date(2026, 1, 31), date(2026, 6, 1))

        def near(*offsets, anchor=anchor):
            return str(anchor + timedelta(int(pick(*offsets) + rng.integers(-1, 2))))

        def coded(row, first=None):
            row["icd_version"] = pick("", "", "", "9", "10")
            options = CODES[plain_study.system_of(row, CHANGE)].split()
            cells = {f"dx{n}": pick(*options, "", "") for n in (3, 1, 2)} | {"drg": pick("127", "089", "")}
            return row | cells | ({"dx1": options[0]} if first else {})

        past = (-1827, -366, -365, -100, -30, -3, 0, 2, 30, 90)
        ends = {"death_date": pick(near(0, 30, 90), ""), "exit_date": pick(near(0, 30, 90), "", "", "", "")}
        birth = pick(near(-29220), "1940-02-29", "1930-07-01", "1935-01-01", "1965-01-01", "")
        tables["patients"].append({"patient_id": who, "sex": pick(*"MFMFMFMF", ""), "birth_date": birth, **ends})
        for order in range(rng.integers(1, 6)):
            start = near(*past) if order else near(0)
            end = pick(str(date.fromisoformat(start) + timedelta(pick(0, 1, 2))), "")
            stay = {"admission_id": f"s{rng.integers(10**9):09}", "patient_id": who, "hospital_id": pick(*"AAAABC")}
            stay |= {"admission_date": start, "discharge_date": end, "transfer": pick(*"000000001")}
            tables["admissions"].append(coded(stay, first=order == 0))
        tables["er_visits"].append(coded({"patient_id": who, "visit_date": near(*past)}))
    return tables, rules


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_sql_agrees_with_the_plain_rules_across_the_change_of_system(seed, tmp_path):
    tables, rules = random_case(seed)
    lines = "\n".join(f"{key} = {toml(value)}" for key, value in rules.items())
    reading = built(write_study(tmp_path, tables, f"icd10_from = {CHANGE}", lines))
    cohort, attrition = plain_study.build(tables, CHANGE, rules)
    assert reading.rows == cohort
    assert reading.cohort.attrition.rows() == list(attrition.items())
    assert len(cohort) > 10


def test_the_default_study_in_the_general_keys(tmp_path):
    rules = """data_through = 2021-07-31\nmin_hospital_patients = 3\nscores = ["mcs"]\ncount_last_day = false
conditions = { copd = "history", brh = "history", pna = "index", rf = "index" }
prior = { name = "heart_failure", from = 2018-01-01, to = 2020-12-31, drgs = [127] }
[cohort.index]\nname = "covid"\nfrom = 2020-01-31\nto = 2021-06-18\ncodes = { icd9cm = ["078.89"] }\nby = "flag"
transfers = "exclude"\nreinfection_days = 90"""
    assert_edge_cohort(write_study(tmp_path, edge_tables(), cohort=rules))


def test_the_default_study_without_its_prior_condition_or_its_reinfection_rule(tmp_path):
    rules = "preset = 'hf-covid'\ndata_through = 2021-07-31\nmin_hospital_patients = 3"
    rules += "\nprior = false\nindex.reinfection_days = false"
    reading = built(write_study(tmp_path, edge_tables(), cohort=rules))
    before = {row["patient_id"] for row in read_rows(EDGE / "expected_cohort.csv")}
    assert {row["patient_id"] for row in reading.rows} > before | {"out_no_hf"}
    assert reading.cohort.attrition["step"].to_list()[:3] == ["registered", "covid_admission", "consistent"]


def test_the_settings_that_an_earlier_version_recorded_are_todays(tmp_path):
    study = load_study(write_study(tmp_path, cohort='covid_from = 2020-03-01\nheart_failure_codes = ["428"]'))
    recorded = json.loads(study.model_dump_json())
    rules = recorded["cohort"]
    old = {key: rules[section][line] for key, (section, line) in HF_COVID_KEYS.items()}
    old |= {key: old[key]["icd9cm"] for key in ("covid_codes", "heart_failure_codes")}
    assert (old["covid_from"], old["heart_failure_codes"]) == ("2020-03-01", ["428"])
    for key in ("index", "prior", "exclude", "preset", "scores", "scores_include_index", "count_last_day"):
        del rules[key]
    upgraded = recorded_study(recorded | {"cohort": rules | old}).cohort
    assert upgraded.model_copy(update={"index": study.cohort.index}) == study.cohort
    assert upgraded.index.model_copy(update={"codes": study.cohort.index.codes}) == study.cohort.index
    assert recorded_study(json.loads(study.model_dump_json())) == study


def test_a_study_overrides_any_line_of_its_preset(tmp_path):
    rules = 'preset = "hip-fracture"\nscores = ["elixhauser"]\nexclude = []\nindex.washout_days = 730'
    study = load_study(write_study(tmp_path, cohort=rules, more="[model]\ncentre = false"))
    assert (study.cohort.min_age, study.cohort.index.washout_days, study.cohort.index.label) == (
        65,
        730,
        "Hip fracture",
    )
    assert study.report.title == "Death within 30 days of admission with hip fracture"
    assert (study.cohort.exclude, study.model.regressors, study.model.centre) == (
        (),
        ("age", "sex", "elixhauser"),
        False,
    )


def test_a_studys_exclusion_is_added_to_its_presets_and_the_title_follows_the_study(tmp_path):
    rules = 'preset = "hip-fracture"\nfollow_up_days = 365\n[[cohort.exclude]]\nlabel = "Cancer"\nwhere = "history"'
    study = load_study(write_study(tmp_path, cohort=f'{rules}\ncodes.icd10 = ["C34"]'))
    assert [one.step for one in study.cohort.exclude] == ["without_periprosthetic_fracture", "without_cancer"]
    assert "within 365 days" in study.report.title
    assert recorded_study(json.loads(study.model_dump_json())) == study


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ("preset = false", "preset must be one of"),
        ('preset = "ami"\n[cohort.exclude]\nlabel = "a"', "two pairs of brackets"),
        ('preset = "amy"', "Did you mean 'ami'?"),
        ('preset = "ami"\ncovid_from = 2020-01-01', "Under [cohort.index], write from"),
        ("covid_from = 2020-01-01\nindex.from = 2020-01-01\npreset = 'hf-covid'", "are the same setting"),
        ('covid_from = "31/01/2020"', "[cohort] covid_from: write the date as"),
        ('covid_codes = ["18.82"]', "[cohort] covid_codes: '18.82' is not an icd9cm code"),
        ("covid_frm = 2020-01-01", "Did you mean 'covid_from'?"),
        ('index.codes = ["V10"]', "[cohort.index] codes: a code such as V10 or E871 means one thing"),
        ('index.codes = { icd10 = ["410"] }', "'410' is not an icd10 code"),
        ("index.label = 'Heart attack'", "[cohort.index] codes is missing"),
        ('preset = "ami"\nindex.washout = 30', "Did you mean 'washout_days'?"),
        ('preset = "ami"\nwashout_days = 30', "It belongs under [cohort.index]"),
        (
            'preset = "ami"\nexclude = [{ label = "a", codes = { icd10 = ["C34"] } }]',
            "[cohort.exclude] where is missing",
        ),
        ('preset = "ami"\nprior.label = "Diabetes"', "[cohort.prior] has no codes"),
    ],
)
def test_an_error_in_the_study_is_named(rules, message, tmp_path):
    assert message in refusal(write_study(tmp_path, edge_tables(), cohort=rules))


@pytest.mark.slow
@pytest.mark.parametrize(("layout", "folder"), [("mimic3", "mimic3_demo"), ("synpuf", "synpuf")])
def test_heart_failure_in_public_data(layout, folder, public_data, tmp_path):
    rules = 'preset = "heart-failure"\ndata_through = 2250-01-01\nmin_hospital_patients = 1'
    source = f"path = '{public_data / folder}'\nlayout = '{layout}'"
    rows = built(write_study(tmp_path, cohort=rules, source=source)).rows
    if layout == "mimic3":
        principal = [
            (row["subject_id"], row["icd9_code"])
            for row in read_rows(public_data / folder / "DIAGNOSES_ICD.csv")
            if row["seq_num"] == "1"
        ]
    else:
        principal = [
            (row["DESYNPUF_ID"], row["ICD9_DGNS_CD_1"]) for row in read_rows(public_data / folder / "inpatient.csv")
        ]
    expected = {who for who, code in principal if re.match("428|402.1|404.[13]", code)}
    assert {row["patient_id"] for row in rows} == expected != set()


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["stroke", "hip-fracture", "heart-failure"])
def test_the_study_that_init_writes_passes_on_the_records_that_synth_draws(preset, tmp_path):
    assert cli("synth", tmp_path, "--preset", preset, "--residents", 8000).status == 0
    (tmp_path / "study.toml").unlink()
    assert cli("init", tmp_path, "--preset", preset).status == 0
    text = (tmp_path / "study.toml").read_text()
    (tmp_path / "study.toml").write_text(re.sub("# (icd10_from|from|data_through) =", r"\1 =", text))
    found = cli("check", tmp_path, "--json").json
    assert (found["passed"], [row["rule"] for row in found["rules"] if row["status"] == "fail"]) == (True, [])


@pytest.mark.slow
def test_the_heart_attack_report_names_the_worse_hospital_and_no_other(tmp_path, monkeypatch):
    def render_attrition(figure, *paths, render=figures._render):
        """Leave the other figures' files empty. Their captions and data are still written."""
        for path in paths:
            path.touch()
        if paths[0].stem == "attrition":
            render(figure, *paths)

    monkeypatch.setattr(figures, "_render", render_attrition)
    assert cli("synth", tmp_path, "--preset", "ami").status == 0
    text = without_profiles((study := tmp_path / "study.toml").read_text()).replace("ami-synthetic", "test")
    small = 'clusters = 1\nbaseline = "weibull"\nsensitivity = false\njobs = 1'
    small += '\nadjust = ["age", "sex", "charlson", "charlson_cancer"]'
    study.write_text(text.replace("[model]", f"[model]\n{small}"))
    release = publish(study, figures=True) / "release"
    flags = {
        row["group"]: row["flag"] for row in read_rows(release / "tables" / "hospitals.csv") if row["flag"] != "none"
    }
    assert flags == {read_rows(tmp_path / "true_labels.csv")[0]["hospital"]: "higher"}
    page = re.sub('base64,[^"]*', "", (release / "report.html").read_text(encoding="utf-8"))
    others = "".join(path.read_text(encoding="utf-8") for path in release.rglob("*.csv"))
    assert re.findall(r"(?i)covid|\bmcs\b|reinfected", page + others) == []
    assert "The change to ICD-10" in page
    assert "Admitted with heart attack" in (release / "figures" / "attrition.svg").read_text(encoding="utf-8")
