"""The steps of a study's attrition, and what its report calls them and its lists."""

from ..common.record_columns import EPISODES
from ..common.user_errors import InputError
from .settings import CohortSettings

_SCORE_HEADINGS = {
    "mcs": "Comorbidity score",
    "charlson": "Charlson index: codes of Quan et al. 2005, weights of Charlson et al. 1987",
    "elixhauser": "Elixhauser score: codes of Quan et al. 2005, weights of van Walraven et al. 2009",
}
_DISCHARGE_STEPS = [
    ("discharged", "Discharged before the data end"),
    ("discharged_alive", "Alive after the day of discharge"),
    ("followed_after_discharge", "Still in the region after discharge"),
    ("not_against_advice", "Did not leave against advice"),
    ("no_lost_transfer", "Not transferred to a stay that is missing"),
]


def steps(settings: CohortSettings) -> list[tuple[str, str, str]]:
    """List the steps in order. Each has the rule as the SQL knows it, the step's name, and its label."""
    index, prior = settings.event, settings.prior
    found = [("registered", "registered", "In the registry")]
    if prior:
        found.append(("prior", prior.name, f"With a record of {in_sentence(prior.label)}"))
    found.append(("index", f"{index.name}_admission", f"Admitted with {in_sentence(index.label)}"))
    if index.every_episode:
        found.append((EPISODES, EPISODES, "All their episodes, which are counted from here on"))
    if prior:
        found.append(("prior_first", f"{prior.name}_first", f"{prior.label} came first"))
    own = [("consistent", "With a consistent registry record")]
    if settings.residents_only:
        own.append(("resident", "Resident in the region"))
    own.append(("old_enough", "Old enough"))
    own += [(exclusion.step, f"Without {in_sentence(exclusion.label)}") for exclusion in settings.exclude]
    if index.transfers == "exclude":
        own.append(("not_transferred", "Not transferred"))
    elif not settings.of_readmission:
        own.append(("not_transferred_in", "Not transferred in after more than 2 days"))
    if index.reinfection_days is not None:
        own.append(("single_infection", "Not reinfected"))
    if settings.of_readmission:
        own += _DISCHARGE_STEPS
    elif index.every_episode:
        own.append(("not_already_followed", "Not in the follow-up of an earlier episode"))
    own += [("large_hospital", "In a large enough hospital")]
    found += [(name, name, label) for name, label in own]
    names = [name for _, name, _ in found] + [index.name, "conditions", *settings.scores]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two steps or lists under [cohort] would be called '{twice[0]}'. Change a label or a name.")
    return found


def list_headings(settings: CohortSettings) -> dict[str, str]:
    index, prior = settings.event, settings.prior
    return {
        **({prior.name: prior.label} if prior else {}),
        index.name: index.label if index.by == "codes" else f"{index.label}, where found by code",
        **{exclusion.step: f"Excluded: {in_sentence(exclusion.label)}" for exclusion in settings.exclude},
        "conditions": "Conditions",
        **{score: _SCORE_HEADINGS[score] for score in settings.scores},
    }


def in_sentence(label: str) -> str:
    """Write a label as it appears inside a sentence. An abbreviation keeps its capitals."""
    return label if label[1:2].isupper() else label[0].lower() + label[1:]
