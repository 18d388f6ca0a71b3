"""The kinds of caution, and the words for each. A caution says that a hospital's records may have moved its verdict."""

from typing import NamedTuple


class CautionWords(NamedTuple):
    short: str
    meaning: str
    """What was found, and how it can move the verdict. `{events}` stands for the outcome's word."""
    unchecked: str = ""
    """What to say if the table has no column for this check."""


CAUTIONS = {
    "coding": CautionWords(
        "depth of coding",
        "It records far fewer or far more conditions than other hospitals do for similar patients. A hospital that "
        "records too few looks worse than it is, and one that records more looks better",
        "The depth of coding was not checked, because no column of the risk model is listed under comorbidity",
    ),
    "missing": CautionWords(
        "missing values",
        "It has more missing values than other hospitals, so less is known about how ill its patients were or what "
        "happened to them",
    ),
    "transfers": CautionWords(
        "patients transferred in",
        "Unusually many of its patients came from other hospitals, and they count as its own. Such patients are often "
        "more ill than their records show. The hospitals that sent them look better than they are, but get no caution",
        "Transfers were not checked, because the table has no column transferred_in",
    ),
    "length_of_stay": CautionWords(
        "length of stay",
        "Its patients stay much longer or shorter than similar patients elsewhere. Only deaths in hospital are known, "
        "so long stays make a hospital look worse, and short ones make it look better",
    ),
    "follow_up": CautionWords(
        "follow-up after discharge",
        "Many of its patients cannot be followed, or too few {events} are known after the first days. Its {events} "
        "after discharge may be missing, as they are for people who live in another region, which makes it look better",
    ),
    "planned": CautionWords(
        "planned returns",
        "Unusually many of its patients come back for a planned stay, which does not count. If some of those stays "
        "were in fact not planned, it looks better than it is",
    ),
    "case_mix": CautionWords(
        "a rare kind of patient",
        "Many of its patients are of a kind that is rare elsewhere. Their risk is learnt mostly from this hospital, so "
        "allowing for it can hide a real difference",
    ),
}


def cautions_in(cell: str | None) -> list[CautionWords]:
    """Return the words for each kind that a cell of the column `caution` lists."""
    return [CAUTIONS[kind] for kind in cell.split(";")] if cell else []
