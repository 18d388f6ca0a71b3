"""How the release shows profiles that overlap: their shares, their names and their picture."""

from dataclasses import replace
from unittest import mock

import numpy as np
import polars as pl
import pytest
from matplotlib.text import Text
from support import cli, publish

from frailmix import FrailtyCWM
from frailmix.cohort.code_lists import item_labels
from frailmix.flows.stages.publishing import write_report
from frailmix.report.figures.cohort import conditions
from frailmix.report.profile_words import certainty_sentence, with_profile_names

HOSTILE = "<b>$x$</b>"
SHARES = {"charlson_dementia": (0.6, 0.1), "charlson_cancer": (0.1, 0.4), "smoker": (0.2, 0.7)}
"""The true share of each kind of patient."""
STUDY = f"""name = "test"
[table]
path = "table.csv"
[model]
algorithm = "em"
clusters = 2
continuous = "age"
counts = "stays,falls"
categorical = "charlson_dementia,charlson_cancer,smoker,charlson_aids"
adjust = ["age"]
baseline = "exponential"
frailty = "none"
starts = 1
sensitivity = false
jobs = 1
[report]
labels.smoker = "{HOSTILE}"
"""


def patients(size=3000):
    """Two kinds that overlap. Nobody has AIDS, and only three patients have fallen."""
    rng = np.random.default_rng(0)
    kind = rng.integers(2, size=size)
    time = np.ceil(rng.exponential(np.array([60, 200])[kind]))
    columns = {
        "time": np.minimum(time, 90),
        "status": (time < 90).astype(int),
        "hospital": [f"H{number}" for number in rng.integers(5, size=size)],
        "age": rng.normal(np.array([80, 70])[kind], 8).round(),
        "stays": rng.poisson(np.array([1.5, 0.8])[kind]),
        "falls": [1, 2, 3] + [0] * (size - 3),
        "charlson_aids": 0,
    }
    flags = {name: (rng.random(size) < np.array(shares)[kind]).astype(int) for name, shares in SHARES.items()}
    return pl.DataFrame(columns | flags)


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    folder = tmp_path_factory.mktemp("profiles")
    patients().write_csv(folder / "table.csv")
    (folder / "study.toml").write_text(STUDY)
    with mock.patch.object(write_report, "write_release", wraps=write_report.write_release) as write:
        return publish(folder / "study.toml"), write.call_args.args[0]


@pytest.fixture(scope="module")
def run(published):
    return published[0]


@pytest.fixture(scope="module")
def release(published):
    return published[1]


@pytest.fixture(scope="module")
def page(run):
    return (run / "release" / "report.html").read_text(encoding="utf-8")


def parameters(run, folder="release/tables"):
    table = pl.read_csv(run / folder / "parameters.csv")
    return {(row["cluster"], row["parameter"]): row for row in table.rows(named=True)}


@pytest.mark.parametrize("name", ["weight", "charlson_dementia[1]", "smoker[1]", "zeros[stays]"])
def test_a_released_share_is_the_models_up_to_the_rounding(run, name):
    shown, exact = (parameters(run, folder)[1, name]["estimate"] for folder in ("release/tables", "restricted"))
    assert shown == pytest.approx(exact, abs=8 / 1400)


@pytest.mark.parametrize("name", ["charlson_dementia[1]", "zeros[stays]"])
def test_a_released_share_has_no_standard_error_to_give_its_count_away(run, name):
    assert parameters(run)[1, name]["se"] is None


def test_the_picture_is_nearer_the_truth_than_the_assigned_patients_are(run, release):
    (drawn,) = conditions(release)
    cluster = pl.read_csv(run / "restricted" / "assignments.csv")["cluster"]
    errors = [
        (
            drawn.data.filter(cluster=str(g), column=name)["share"].item() - true,
            patients().filter(cluster == g)[name].mean() - true,
        )
        for name, shares in SHARES.items()
        for g, true in enumerate(shares, 1)
    ]
    of_picture, of_assigned = np.abs(errors).mean(axis=0)
    assert of_picture < 0.02 < of_assigned


def test_a_profiles_mean_is_the_models(run, release):
    shown = release.tables["continuous"].filter(cluster="1", column="age")["mean"].item()
    assert shown == pytest.approx(parameters(run, "restricted")[1, "mean[age]"]["estimate"], abs=0.051)


def test_a_count_is_among_the_measurements(release):
    shown = release.tables["continuous"].filter(cluster="all", column="stays")["mean"].item()
    assert shown == pytest.approx(patients()["stays"].mean(), abs=0.005)


def test_the_mean_of_a_count_that_three_patients_have_is_withheld(run, release):
    means = [parameters(run)[g, "mean[falls]"]["estimate"] for g in (1, 2)]
    assert {*means, *release.tables["continuous"].filter(column="falls")["mean"]} == {None}


def test_a_condition_that_nobody_has_is_shown_like_a_rare_one(release):
    assert set(release.tables["categorical"].filter(column="charlson_aids", level="1")["patients"]) == {"<5"}


def test_predict_reads_counts(run, tmp_path):
    new = patients().tail(5).drop("hospital")
    new.write_csv(tmp_path / "new.csv")
    found = pl.read_csv(cli("predict", run, tmp_path / "new.csv").out.encode())
    expected = FrailtyCWM.load(run / "restricted" / "model.json").predict_proba(new.drop("time", "status"))
    assert found.select("p_1", "p_2").to_numpy() == pytest.approx(expected)


def test_the_table_of_clusters_names_the_two_kinds(run):
    first, second, whole = pl.read_csv(run / "release" / "tables" / "clusters.csv")["name"]
    assert (first.startswith("Older"), "with dementia" in first, whole) == (True, True, None)
    assert second == f"Younger, mostly {HOSTILE}, with cancer"


def test_a_label_in_a_name_is_never_read_as_markup(page):
    assert "<h3>Profile 2: Younger, mostly &lt;b&gt;$x$&lt;/b&gt;" in page


def test_the_picture_has_the_plain_labels_of_the_columns_that_somebody_has(release):
    (drawn,) = conditions(release)
    assert {label.get_text() for label in drawn.figure.axes[0].get_yticklabels()} == {"Dementia", "Cancer", HOSTILE}


def test_the_picture_has_the_names(release):
    (drawn,) = conditions(release)
    texts = [" ".join(text.get_text().split()) for text in drawn.figure.findobj(Text)]
    assert f"Profile 2 {release.tables['clusters']['name'][1]}" in texts


def test_one_column_of_yes_and_no_gets_no_picture(release):
    tables = release.tables | {"categorical": release.tables["categorical"].filter(column="smoker")}
    assert list(conditions(replace(release, tables=tables))) == []


def test_the_page_says_that_assigned_patients_exaggerate(page):
    assert "look somewhat more different than they are" in page


def test_the_page_does_not_say_that_the_profiles_are_taken_as_known(page):
    assert [words for words in ("profile as known", "classification likelihood") if words in page] == []


def test_the_page_gives_the_mean_probability_of_the_assigned_patients(run, page):
    own = pl.read_csv(run / "restricted" / "assignments.csv").filter(cluster=1)["p_1"]
    assert f"with a mean chance of {own.mean():.0%}." in page


@pytest.mark.parametrize(("certainty", "words"), [(1.0, "very sure"), (0.85, "fairly sure"), (0.6, "uncertain")])
def test_certainty_is_put_into_words(certainty, words):
    assert f"The assignment is {words}." in certainty_sentence(certainty)


def names_of(release, are_conditions, **shares):
    """Name two profiles of equal size that differ only in these shares."""
    rows = [
        (cluster, column, level, *[share if level == "1" else 1 - share] * 3)
        for column, (first, second) in shares.items()
        for cluster, share in {"all": (first + second) / 2, "1": first, "2": second}.items()
        for level in "01"
    ]
    categorical = pl.DataFrame(rows, ["cluster", "column", "level", "share", "share_low", "share_high"], orient="row")
    tables = release.tables | {"categorical": categorical, "continuous": release.tables["continuous"].clear()}
    columns = replace(release.columns, categorical=list(shares), conditions=list(shares) if are_conditions else [])
    return with_profile_names(replace(release, tables=tables, columns=columns)).tables["clusters"]["name"][:2].to_list()


FIVE = {"gout": (0.8, 0.05), "asthma": (0.6, 0.05), **dict.fromkeys(("a", "b", "c"), (0.1, 0.05))}


@pytest.mark.parametrize(
    ("are_conditions", "shares", "names"),
    [
        (True, FIVE, ["With gout and asthma", "Few conditions"]),
        (False, FIVE, ["Mostly gout and asthma", "Seldom gout or asthma"]),
        (True, {"gout": (0.35, 0.02)}, ["More often with gout", "Without gout"]),
        (True, {"gout": (0.3, 0.25)}, ["Like the whole cohort (1)", "Like the whole cohort (2)"]),
    ],
)
def test_a_name_says_what_marks_the_profile(release, are_conditions, shares, names):
    assert names_of(release, are_conditions, **shares) == names


def test_two_columns_never_get_the_same_plain_label():
    columns = ["age", "charlson", "charlson_renal_disease", "charlson_diabetes", "elixhauser_diabetes"]
    assert item_labels(columns) == {"charlson_renal_disease": "kidney disease"}
