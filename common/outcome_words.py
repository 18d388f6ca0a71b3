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


DEATH = OutcomeWords(
    event="death", events="deaths", rate="mortality", verb="die", past="died", others="survivors", event_free="alive"
)
