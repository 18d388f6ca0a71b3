"""What each run hands on to the next, so that releases agree: the blur's secret, and the key to the pseudonyms."""

import hashlib
from collections.abc import Iterable, Iterator

import polars as pl

from ....audit.exact_tables import read_json
from ....common.hospital_codes import HospitalCodes, successors, was_absorbed
from ....report.csv_files import csv_bytes
from ....report.disclosure import pseudonyms
from ...study.rosters import outcomes, stored_hospital_codes
from ..run_setup import RunSetup, readable
from ..study_cohort import StudyCohort

_BLUR, _PSEUDONYMS = "blur_secret.json", "pseudonyms.json"
_IF_LOST = {
    _BLUR: "counts that have not changed may get another blur, and the releases together then tell more than one does",
    _PSEUDONYMS: "a pseudonym may now stand for another hospital than in earlier releases",
}
_ENOUGH_VARIETY = 30


def blur_secret(run: RunSetup, cohort: StudyCohort) -> bytes:
    """Return the study's secret, and store it. The first run makes it from its cohort, which no reader knows."""
    if keeper := run.keeper_of(_BLUR):
        secret = bytes.fromhex(read_json(keeper, _BLUR))
    else:
        records = outcomes(run.study, cohort.patients).select("group", "admitted", "time", "event")
        # Without dates or varied times, those columns could be guessed from the release's own counts.
        is_varied = records.n_unique(["admitted", "time"]) >= _ENOUGH_VARIETY
        secret = hashlib.sha256(csv_bytes(records.sort(pl.all()) if is_varied else cohort.patients)).digest()
    run.write_json(_BLUR, secret.hex())
    return secret


def pseudonym_key(run: RunSetup, cohort: StudyCohort, hospitals: Iterable[str]) -> dict[str, str]:
    """Give each hospital a pseudonym, which it keeps from run to run under any name, and store the key."""
    known = {}
    if keeper := run.keeper_of(_PSEUDONYMS):
        known = _with_new_names(read_json(keeper, _PSEUDONYMS), stored_hospital_codes(keeper), cohort.hospital_codes)
    # The cohort is the secret: the same input gives the same key, and no reader of the release has it.
    key = pseudonyms(hospitals, known, b"pseudonyms" + csv_bytes(cohort.patients))
    run.write_json(_PSEUDONYMS, key)
    return key


def _with_new_names(key: dict[str, str], before: HospitalCodes, now: HospitalCodes) -> dict[str, str]:
    """Move each pseudonym to its hospital's present name. An unused one stays, so that no other hospital gets it."""
    renamed, moved = successors(key, before, now), {}
    # Where several hospitals have become one, the first in this order keeps its pseudonym.
    for old in sorted(key, key=lambda old: old in renamed and was_absorbed(old, renamed[old], before, now)):
        new = renamed.get(old, old)
        moved[f"{old} ({key[old]}, now part of {new})" if new in moved else new] = key[old]
    return moved


def lost_secrets(run: RunSetup) -> Iterator[str]:
    for name, harm in _IF_LOST.items():
        is_used = (run.restricted / name).is_file()
        if is_used and not run.keeper_of(name) and any(earlier.lists(name) for earlier in readable(run.published)):
            yield f"No earlier run still has restricted/{name}, so {harm}. Review this release before it leaves"
