from frailmix.report.wording import p_value, percent


def test_a_p_value_is_printed_with_no_digit_that_was_rounded_away():
    assert list(map(p_value, [0.0004, 0.043, 0.43, 1.0, None])) == ["<0.001", "0.043", "0.43", "1.00", ""]


def test_a_share_is_never_rounded_to_none_or_all():
    assert list(map(percent, [0.005, 0.995])) == ["<1%", ">99%"]
