"""The words for an outcome. Messages, figures and templates take them from here."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class OutcomeWords:
    """What to call the event that a study counts. Each field has an example of its use."""

    name: str
    """The outcome's name in JSON."""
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
    competing: "OutcomeWords | None" = None
    """The words for the competing event, if the study has one. After it, the event can no longer happen."""

    @property
    def is_death(self) -> bool:
        return self.name == DEATH.name

    @property
    def noun(self) -> str:
        """As in "each death"."""
        return self.event.removeprefix("the ")


DEATH = OutcomeWords(
    name="death",
    event="death",
    events="deaths",
    rate="mortality",
    verb="die",
    past="died",
    others="survivors",
    event_free="alive",
)
DEATH_IN_HOSPITAL = replace(
    DEATH,
    event="death in hospital",
    events="deaths in hospital",
    rate="mortality in hospital",
    verb="die in hospital",
    past="died in hospital",
    event_free="alive or discharged",
    in_hospital=True,
)
READMISSION = OutcomeWords(
    name="readmission",
    event="readmission",
    events="readmissions",
    rate="readmission rate",
    verb="be readmitted",
    past="were readmitted",
    others="other patients",
    event_free="not readmitted",
)
ANY_READMISSION = replace(READMISSION, name="any readmission", rate="rate of any readmission")
"""The outcome of an extract that does not say which stays were planned."""
UNNAMED = OutcomeWords(
    name="event",
    event="the event",
    events="events",
    rate="event rate",
    verb="have the event",
    past="had the event",
    others="other patients",
    event_free="free of both events",
)
OUTCOMES = {words.name: words for words in (DEATH, READMISSION, ANY_READMISSION, UNNAMED)}

_DEATH_FIRST = replace(DEATH, verb="die first", past="died first")
_OTHER_FIRST = replace(
    UNNAMED,
    event="the competing event",
    events="competing events",
    verb="have the competing event first",
    past="had the competing event first",
)


def outcome_words(name: str | None, has_competing: bool = False, in_hospital: bool = False) -> OutcomeWords:
    """Return the words for a named outcome. One without a name is death, unless another event competes with it."""
    words = OUTCOMES[name] if name else UNNAMED if has_competing else DEATH
    if words is DEATH and in_hospital:
        return DEATH_IN_HOSPITAL
    if not has_competing:
        return words
    if words in (READMISSION, ANY_READMISSION):
        return replace(words, competing=_DEATH_FIRST, event_free="alive and not readmitted")
    return replace(words, competing=_OTHER_FIRST, event_free=UNNAMED.event_free, others=UNNAMED.others)


def event_changes(outcome: str) -> tuple[str, str]:
    """Name two changes between runs: that a patient now has the event, and that a patient no longer has it."""
    return ("died", "alive") if outcome == DEATH.name else ("event", "no_event")
