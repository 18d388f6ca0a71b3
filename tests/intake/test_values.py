from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from frailmix.intake.values.codes import read_diagnoses, read_drugs, read_icd10
from frailmix.intake.values.dates import Ambiguous, orders_shown, read_date

categories = st.one_of(
    st.integers(1, 999).map("{:03}".format),
    st.integers(1, 91).map("V{:02}".format),
    st.integers(800, 999).map("E{}".format),
)
codes = st.tuples(categories, st.text("0123456789", max_size=2)).map(
    lambda code: (code[0], code[1][: 5 - len(code[0])])
)


@st.composite
def written(draw):
    category, detail = draw(codes)
    mark = draw(st.sampled_from(["", ".", ","])) if detail else ""
    head = category.lstrip("0") if mark and draw(st.booleans()) else category
    text = draw(st.sampled_from([str.upper, str.lower]))(head + mark + detail) + draw(
        st.sampled_from(["", " ", "-", "--"])
    )
    return text, category + detail


@given(st.lists(written(), min_size=1, max_size=4), st.sampled_from([" ", ";", "|", ", ", "/"]))
def test_codes_come_back_from_any_way_of_writing_them(cell, separator):
    found = read_diagnoses(separator.join(text for text, _ in cell))
    assert (list(found.valid), found.foreign, found.malformed) == ([code for _, code in cell], False, False)


@pytest.mark.parametrize(
    ("text", "valid", "icd10", "malformed"),
    [
        ("18.82", ["01882"], False, False),  # not 188.2
        ("480.41", ["48041"], False, False),  # in the Italian edition only
        ("v12.61 E879.8 E0000", ["V1261", "E8798", "E0000"], False, False),  # not ICD-10
        ("486,496", ["486", "496"], False, False),
        ("I50.9", [], True, False),
        ("E11.9", [], True, False),
        ("E119", [], True, False),
        ("4280;U071", ["4280"], True, False),
        ("428.001", [], False, True),
        ("4.28E+03", [], False, True),
        ("0", [], False, True),
        (None, [], False, False),
    ],
)
def test_single_cells(text, valid, icd10, malformed):
    assert read_diagnoses(text)[:3] == (tuple(valid), icd10, malformed)


@pytest.mark.parametrize(
    ("text", "valid", "malformed"),
    [
        ("E11.2†N08.3*", ["E112", "N083"], False),
        ("E112+N083*", ["E112", "N083"], False),
        ("N08.3*E11.2†", ["N083", "E112"], False),
        ("J12.8 U07.1!", ["J128", "U071"], False),
        ("E11.2+", ["E112"], False),
        ("J4A.0", ["J4A0"], False),
        ("QA0.0101", ["QA00101"], False),
        ("QB0.0101", [], True),
        ("E11.2+3", [], True),
    ],
)
def test_icd10_cells(text, valid, malformed):
    found = read_icd10(text)
    assert (found.valid, found.malformed) == (tuple(f"10:{code}" for code in valid), malformed)


def test_drugs():
    assert [list(read_drugs(text).valid) for text in ("a10ba02", "A10B A02", "A10BA02;N05BA", "00093-1048")] == [
        ["A10BA02"],
        ["A10BA02"],
        ["A10BA02", "N05BA"],
        [],
    ]


FORMS = {
    None: ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d%b%Y", "%d %B %Y", "%b %d, %Y"],
    "dmy": ["%d/%m/%Y", "%d.%m.%Y", "%d-%m-%Y", "%d%m%Y"],
    "mdy": ["%m/%d/%Y"],
}


@given(
    st.dates(date(1900, 1, 1), date(2199, 12, 31)),
    st.sampled_from([(order, form) for order, forms in FORMS.items() for form in forms]),
    st.sampled_from(["", " 00:00:00", "T23:59:59.5Z", " 1:05 PM", ":08:30:00"]),
)
def test_dates_come_back_from_any_way_of_writing_them(day, form, time):
    text = day.strftime(form[1]) + time
    assert read_date(text, form[0]) == day
    assert orders_shown([text]) == ({form[0]} if form[0] and day.day > 12 else set())


@pytest.mark.parametrize("text", ["2020-02-30", "31/13/2020", "43900", "0202-03-10", "soon", "2020", "0"])
def test_what_is_no_date_is_refused(text):
    with pytest.raises(ValueError):
        read_date(text, "dmy")


def test_open_dates_and_two_digit_years():
    assert read_date("9999-12-31", None) is None
    assert read_date("10/03/20", "dmy") == date(2020, 3, 10)
    assert read_date("15/06/40", "dmy", born_by=date(2021, 1, 1)) == date(1940, 6, 15)
    for text, options in [("15/06/15", {"born_by": date(2021, 1, 1)}), ("31/12/99", {}), ("20-03-10", {})]:
        with pytest.raises(Ambiguous):
            read_date(text, "dmy", **options)
