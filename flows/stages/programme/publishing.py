"""A programme's stages from the fits on. All of its runs are built aside, and appear together in one step."""

import shutil
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from ....audit.manifest import NAME, PROGRAMME_FORMAT, Acceptance, File, Link, Manifest, digest, sha256
from ....audit.nested_runs import own_contents
from ....audit.store import Store, private_folder, run_name
from ....cohort.steps import in_sentence
from ....report.overview.hospital_pages import write_programme_pages
from ....report.overview.indicators import Indicator, Overview
from ....report.overview.page import write_overview
from ....report.release import Release
from ...stage_caller import StageCaller
from ...study.programme import Programme
from ...study.provenance import versions
from ..hash_inputs import HashedInputs
from ..publishing.closeness import close_indicators
from ..publishing.publish import Published, chain_fields, write_keep_in
from ..publishing.secrets import blur_secret, lost_secrets, pseudonym_key
from ..publishing.write_report import unmentioned_withdrawals
from ..run_setup import RunSetup
from ..sequence import Judged, from_the_fit
from .gathering import TooFew, up_to_the_fits
from .programme_setup import ProgrammeSetup


@dataclass(frozen=True)
class PublishedProgramme:
    folder: Path
    indicators: dict[str, Published | TooFew]
    overview: Overview
    keep_in: list[str]
    """The reasons to review the release before it leaves the office."""

    @property
    def report(self) -> Path:
        return self.folder / "release" / "report.html"


def programme_fingerprint(setup: ProgrammeSetup, inputs: dict[str, HashedInputs]) -> str:
    return digest(setup.programme.title, [[name, one.fingerprint] for name, one in inputs.items()])


def programme_through_publishing(
    call: StageCaller,
    setup: ProgrammeSetup,
    inputs: dict[str, HashedInputs],
    show: Callable[[str, Release], None] | None = None,
) -> PublishedProgramme:
    """Run every stage. `show` gets each indicator's name and release, before anything is published."""
    gathered = up_to_the_fits(call, setup, inputs)
    secret, names = call("Choosing the blur and any pseudonyms", shared_secrets, setup, gathered)
    done: dict[str, Published | TooFew] = {}
    for name, run in setup.indicators.items():
        if isinstance(ready := gathered.pop(name), TooFew):
            shutil.rmtree(run.folder.parent)
            done[name] = ready
            continue
        work = partial(from_the_fit, call, replace(run, secret=secret, pseudonyms=names), inputs[name], ready)
        with call.working_on(name, run.restricted):
            done[name] = published = call.as_a_whole(name, partial(work, show and partial(show, name)))
            call("Keeping what is finished", keep_finished, Store(setup.own.folder.parent), name, published.folder)
    overview = call("Writing the overview", write_programme_release, setup, done)
    return call("Publishing", publish_programme, setup, inputs, done, overview, call.timings)


def shared_secrets(setup: ProgrammeSetup, gathered: dict[str, Judged | TooFew]) -> tuple[bytes, dict[str, str] | None]:
    """Choose one secret for the blur of all the indicators, and one pseudonym for each hospital if they are used."""
    cohorts = {name: one.cohort for name, one in gathered.items() if isinstance(one, Judged)}
    name, first = next(iter(cohorts.items()))
    own = replace(setup.own, study=setup.programme.indicators[name])
    hospitals = {group for cohort in cohorts.values() for group in cohort.patients["hospital"].unique()}
    return blur_secret(own, first), pseudonym_key(own, first, hospitals) if own.study.report.pseudonyms else None


def keep_finished(store: Store, name: str, run: Path) -> None:
    """Keep a copy of an indicator's cohort and fit. If this run is never published, the next one can use them."""
    shutil.rmtree(store.finished / name, ignore_errors=True)
    kept = private_folder(store.finished) / name / run.name
    private_folder(kept / "restricted")
    for file in {file for cached in Manifest.read(run).cache.values() for file in cached.files}:
        shutil.copy(run / "restricted" / file, kept / "restricted" / file)
    shutil.copy(run / NAME, kept / NAME)


def write_programme_release(setup: ProgrammeSetup, done: dict[str, Published | TooFew]) -> Overview:
    """Write the overview with a copy of each indicator's release, and each hospital's restricted page."""
    own = setup.own
    overview = Overview(
        title=setup.programme.title or setup.programme.name,
        synthetic=own.study.report.synthetic,
        created=f"{own.created:%Y-%m-%d %H:%M} UTC",
        accepted=own.accept_change if _accepted(own, done) else None,
        withdrawn=unmentioned_withdrawals(own),
        indicators=_indicators(setup.programme, done),
    )
    published = {name: one for name, one in done.items() if isinstance(one, Published)}
    for folder in (own.folder / "release", own.restricted / "hospitals"):
        shutil.rmtree(folder, ignore_errors=True)  # of an earlier try
    write_overview(overview, {name: one.folder / "release" for name, one in published.items()}, own.folder / "release")
    pages = {name: one.hospital_sections for name, one in published.items()}
    write_programme_pages(overview, pages, private_folder(own.restricted / "hospitals"))
    return overview


def _indicators(programme: Programme, done: dict[str, Published | TooFew]) -> list[Indicator]:
    """Describe the indicators. Those that would look alike are told apart by their names."""
    found = []
    for name, study in programme.indicators.items():
        rules, one = study.cohort, done[name]
        patients = f"{rules.event.label} and {in_sentence(rules.prior.label)}" if rules.prior else rules.event.label
        release, missing = (None, one.reason) if isinstance(one, TooFew) else (one.release, None)
        words = release.words if release else study.words
        outcome = f"{'death in hospital' if words.in_hospital else words.name} in {rules.follow_up_days} days"
        found.append(Indicator(name, patients, outcome, release, missing))
    titles = Counter(one.title for one in found)
    return [one if titles[one.title] == 1 else replace(one, patients=f"{one.patients} ({one.name})") for one in found]


def publish_programme(
    setup: ProgrammeSetup,
    inputs: dict[str, HashedInputs],
    done: dict[str, Published | TooFew],
    overview: Overview,
    timings: dict[str, float],
) -> PublishedProgramme:
    own, store, fingerprint = setup.own, Store(setup.own.folder.parent), programme_fingerprint(setup, inputs)
    published = {name: one for name, one in done.items() if isinstance(one, Published)}
    keep_in = [*lost_secrets(own), *(f"{name}: {text}" for name, one in published.items() for text in one.keep_in)]
    keep_in += close_indicators(published, own.study.report.min_count)
    write_keep_in(own.folder, keep_in)
    links = {
        name: Link(run=one.folder.name, manifest_sha256=sha256(one.folder / NAME)) for name, one in published.items()
    }
    parts = [Manifest.read(one.folder) for one in published.values()]
    files = [*(file for one in inputs.values() for file in one.files), *(file for one in parts for file in one.inputs)]
    manifest = Manifest(
        format_version=PROGRAMME_FORMAT,
        run=run_name(own.created, fingerprint),
        study=setup.programme.name,
        fingerprint=fingerprint,
        summary={"hospitals": len(overview.hospitals), "indicators": len(done)},
        settings=setup.programme.settings(),
        inputs=list({file.path: file for file in files}.values()),
        code=own.code,
        versions=versions(),
        timings=timings,
        cache={},
        outputs=[File.of(path, name) for name, path in own_contents(own.folder, links).items()],
        accepted=_accepted(own, done),
        indicators=links,
        **chain_fields(own),
    )
    folder = store.publish(own.folder, manifest)
    shutil.rmtree(store.finished, ignore_errors=True)
    moved = {name: replace(one, folder=folder / one.folder.relative_to(own.folder)) for name, one in published.items()}
    return PublishedProgramme(folder, done | moved, overview, keep_in)


def _accepted(own: RunSetup, done: dict[str, Published | TooFew]) -> Acceptance | None:
    findings = []
    for one in done.values():
        if isinstance(one, TooFew):
            findings += one.accepted
        elif accepted := Manifest.read(one.folder).accepted:
            findings += accepted.findings
    if own.accept_change and findings:
        return Acceptance(reason=own.accept_change, findings=list(dict.fromkeys(findings)))
    return None
