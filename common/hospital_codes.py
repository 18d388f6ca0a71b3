"""Following a hospital from one run to a later one, through a new name or a merger."""

from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType

HospitalCodes = Mapping[str, Sequence[str]]
"""Under each hospital's name in a run, its own code, and then those of any hospitals that have become part of it."""
NO_CODES: HospitalCodes = MappingProxyType({})


def successors(names: Iterable[str], before: HospitalCodes, now: HospitalCodes) -> dict[str, str]:
    """Give the present name of each earlier hospital whose name has changed. Runs before 0.7 recorded no codes."""
    owners = {code: name for name, codes in now.items() for code in codes}
    found = {}
    for name in names:
        codes = before.get(name) or ([] if name in now else [name])
        if (successor := next((owners[code] for code in codes if code in owners), name)) != name:
            found[name] = successor
    return found


def was_absorbed(name: str, successor: str, before: HospitalCodes, now: HospitalCodes) -> bool:
    """Tell whether a hospital became part of its successor, and did not just take that name."""
    return now[successor][0] not in before.get(name, [name])
