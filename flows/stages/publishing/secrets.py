"""What each run hands on to the next, so that releases agree: the blur's secret, and the key to the pseudonyms."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import polars as pl

from ....audit.exact_tables import read_json
from ....common.hospital_codes import HospitalCodes
from ....report.csv_files import csv_bytes
from ....report.disclosure import pseudonyms
from ...study.rosters import outcomes
from ..run_setup import RunSetup, readable
from ..study_cohort import StudyCohort

_BLUR, _PSEUDONYMS, _CODES = "blur_secret.json", "pseudonyms.json", "pseudonym_codes.json"
_IF_LOST = {
    _BLUR: "counts that have not changed may get another blur, and the releases together then tell more than one does",
    _PSEUDONYMS: "a pseudonym may now stand for another hospital than in earlier releases",
}
_ENOUGH_VARIETY = 30


def blur_secret(run: RunSetup, cohort: StudyCohort) -> bytes:
    """Return the study's secret, and store it. The first run makes it from its cohort, which no reader knows."""
    if run.secret:
        secret = run.secret
    elif keeper := run.keeper_of(_BLUR):
        secret = bytes.fromhex(read_json(keeper, _BLUR))
    else:
        records = outcomes(run.study, cohort.patients).select("group", "admitted", "time", "event")
        # Without dates or varied times, those columns could be guessed from the release's own counts.
        is_varied = records.n_unique(["admitted", "time"]) >= _ENOUGH_VARIETY
        secret = hashlib.sha256(csv_bytes(records.sort(pl.all()) if is_varied else cohort.patients)).digest()
    run.write_json(_BLUR, secret.hex())
    return secret


class _Holder(NamedTuple):
    """The hospital that has a pseudonym, as it was last known. Runs before 0.7 recorded no code."""

    name: str
    code: str | None


def pseudonym_key(run: RunSetup, cohort: StudyCohort, hospitals: Iterable[str]) -> dict[str, str]:
    """Give each hospital a pseudonym, which it keeps from run to run under any name, and store the key."""
    holders, codes = _holders(run), cohort.hospital_codes
    known = _claimed(holders, codes)
    for site, holder in holders.items():  # one that is not in use stays, so that no other hospital gets it
        if site not in known.values():
            known[f"{holder.name} ({site})" if holder.name in known else holder.name] = site
    # The cohort is the secret: the same input gives the same key, and no reader of the release has it.
    key = pseudonyms(hospitals, run.pseudonyms or known, b"pseudonyms" + csv_bytes(cohort.patients))
    run.write_json(_PSEUDONYMS, key)
    present = {site: codes[name][0] for name, site in key.items() if name in codes}
    run.write_json(_CODES, {site: holder.code for site, holder in holders.items()} | present)
    return key


def _holders(run: RunSetup) -> dict[str, _Holder]:
    if (keeper := run.keeper_of(_PSEUDONYMS)) is None:
        return {}
    codes = read_json(keeper, _CODES) if keeper == run.keeper_of(_CODES) else {}
    return {site: _Holder(name, codes.get(site)) for name, site in read_json(keeper, _PSEUDONYMS).items()}


def _claimed(holders: dict[str, _Holder], hospitals: HospitalCodes) -> dict[str, str]:
    """Give each hospital the pseudonym of its own code, or else of its name, or else of a hospital that it replaced."""
    tests: tuple[Callable[[_Holder, str], bool], ...] = (
        lambda holder, name: holder.code == hospitals[name][0],
        lambda holder, name: holder.name == name,
        lambda holder, name: (holder.code or holder.name) in hospitals[name],
    )
    free, claimed = dict(holders), {}
    for test in tests:
        for name in (name for name in hospitals if name not in claimed):
            if site := next((site for site, holder in free.items() if test(holder, name)), None):
                claimed[name] = site
                del free[site]
    return claimed


def lost_secrets(run: RunSetup) -> Iterator[str]:
    for name, harm in _IF_LOST.items():
        is_used = (run.restricted / name).is_file()
        if is_used and not run.keeper_of(name) and any(earlier.lists(name) for earlier in readable(run.published)):
            yield f"No earlier run still has restricted/{name}, so {harm}. Review this release before you share it"
