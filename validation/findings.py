"""Judging counts against the rules."""

from collections.abc import Iterable

import polars as pl

from ..common.rule_count import RuleCount
from ..common.user_errors import UserError
from .rules import RULES
from .settings import ValidationSettings


class ValidationFailed(UserError):
    """The data broke a contract or a fatal rule."""

    exit_status = 3


COLUMNS = {
    **dict.fromkeys(("rule", "table", "column"), pl.String),
    **dict.fromkeys(("checked", "failed"), pl.Int64),
    "threshold": pl.Float64,
    "status": pl.String,
    "fatal": pl.Boolean,
    **dict.fromkeys(("unit", "problem", "remedy", "first"), pl.String),
}


def judge(counts: Iterable[RuleCount], settings: ValidationSettings, accepting: bool = False) -> pl.DataFrame:
    """Give each count a `status`: pass, tolerated (some failures, within the threshold), fail or accepted."""
    rows = []
    for count in counts:
        rule = RULES[count.rule]
        threshold = settings.thresholds.get(
            count.rule, settings.max_set_aside if rule.threshold is None else rule.threshold
        )
        status = (
            "pass" if not count.failed else "tolerated" if count.failed / max(count.checked, 1) <= threshold else "fail"
        )
        status = "accepted" if status == "fail" and accepting and rule.acceptable else status
        fatal = rule.threshold is None or rule.stops or count.rule in settings.fatal
        rows.append((*count[:5], threshold, status, fatal, rule.unit, rule.problem, rule.remedy, count.first))
    return pl.DataFrame(rows, COLUMNS, orient="row")


def describe(findings: pl.DataFrame) -> list[str]:
    """Write a line for each finding that says where it is, what it is, how much there is, and what to do."""
    return [
        f"{row['first'] or row['table']}: {row['problem']} ({row['rule']}: {row['failed']:,} of {row['checked']:,} "
        f"{row['unit']}, threshold {row['threshold'] * 100:g}%). {row['remedy']}."
        for row in findings.iter_rows(named=True)
    ]


def check_findings(findings: pl.DataFrame) -> None:
    broken = findings.filter(pl.col("fatal") & (pl.col("status") == "fail"))
    if broken.height:
        advice = "To continue anyway, raise the rule's threshold under [validation.thresholds]."
        if all(RULES[rule].acceptable for rule in broken["rule"]):
            advice = 'If this change in the data is intended, continue with frailmix run --accept-change "REASON".'
        raise ValidationFailed("\n".join(["The data failed validation.", *describe(broken), advice]))
