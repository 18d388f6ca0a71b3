"""The words for an outcome. Messages, figures and templates take them from here."""

from dataclasses import dataclass


@dataclass(frozen=True)
class OutcomeWords:
    """What to call the event that a study counts. Each field has an example of its use."""

    event: str
    """As in "the risk of death"."""
    events: str
    """As in "12 deaths"."""
    rate: str
    """As in "flagged for higher mortality"."""
    verb: str
    """As in "predicted to die"."""
    past: str
    """As in "12% died"."""
    others: str
    """The patients who did not have the event, as in "it separates deaths from survivors"."""
    event_free: str
    """What those patients are, as in "88% are alive after 30 days"."""
    in_hospital: bool = False
    """Whether the event is known only if it came before discharge."""


DEATH = OutcomeWords(
    event="death", events="deaths", rate="mortality", verb="die", past="died", others="survivors", event_free="alive"
)
DEATH_IN_HOSPITAL = OutcomeWords(
    event="death in hospital",
    events="deaths in hospital",
    rate="mortality in hospital",
    verb="die in hospital",
    past="died in hospital",
    others="survivors",
    event_free="alive or discharged",
    in_hospital=True,
)


def death_words(in_hospital: bool) -> OutcomeWords:
    return DEATH_IN_HOSPITAL if in_hospital else DEATH
