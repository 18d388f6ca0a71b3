"""The stage that seals a run and moves it into place."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ....audit.manifest import ERASURE, NAME, Acceptance, File, Link, Manifest, contents, sha256
from ....audit.patient_files import erasure_of
from ....audit.store import Store, is_withdrawn, run_name, withdrawal_record
from ....report.hospital_pages import HospitalSections
from ....report.release import Release
from ....validation.findings import describe
from ...study.provenance import versions
from ..fit_model import Fit
from ..hash_inputs import HashedInputs
from ..run_setup import RunSetup
from ..study_cohort import StudyCohort
from ..validate_cohort import Quality

KEEP_IN = "before_releasing.txt"


@dataclass(frozen=True)
class Published:
    folder: Path
    headline: dict[str, Any]
    release: Release
    hospital_sections: HospitalSections
    keep_in: list[str]
    """The reasons to review the release before it leaves the office."""

    @property
    def report(self) -> Path:
        return self.folder / "release" / "report.html"


def publish(
    run: RunSetup,
    inputs: HashedInputs,
    cohort: StudyCohort,
    quality: Quality,
    fit: Fit,
    release: Release,
    hospital_sections: HospitalSections,
    keep_in: list[str],
    timings: dict[str, float],
) -> Published:
    accepted = describe(quality.findings.filter(status="accepted"))
    write_keep_in(run.folder, keep_in)
    manifest = Manifest(
        run=run_name(run.created, inputs.fingerprint),
        study=run.study.name,
        fingerprint=inputs.fingerprint,
        summary=fit.results.headline,
        settings=run.study.model_dump(mode="json"),
        inputs=[file.model_copy(update={"rows": cohort.account.rows_by_file.get(file.path)}) for file in inputs.files],
        code=run.code,
        versions=versions(),
        timings=timings,
        cache=({"cohort": cohort.cached} if cohort.cached else {}) | {"model": fit.cached},
        outputs=[File.of(path, name) for name, path in contents(run.folder).items()],
        accepted=Acceptance(reason=run.accept_change, findings=accepted) if run.accept_change and accepted else None,
        **chain_fields(run),
    )
    return Published(
        Store(run.folder.parent).publish(run.folder, manifest), manifest.summary, release, hospital_sections, keep_in
    )


def write_keep_in(folder: Path, reasons: list[str]) -> None:
    if reasons:
        (folder / KEEP_IN).write_bytes("".join(f"{reason}.\n" for reason in reasons).encode())


def chain_fields(run: RunSetup) -> dict[str, Any]:
    """Return the fields of a manifest that place a run among the earlier ones."""
    previous = None
    if run.published:
        path = run.published[0] / NAME
        previous = Link(run=run.published[0].name, manifest_sha256=sha256(path) if path.is_file() else None)
    return {
        "created": run.created.isoformat(),
        "seed": run.study.model.seed,
        "previous": previous,
        "compared_with": run.previous.manifest.run if run.previous else None,
        "withdrawals": {one.name: sha256(withdrawal_record(one)) for one in run.published if is_withdrawn(one)},
        "erasures": {one.name: sha256(one / ERASURE) for one in run.published if erasure_of(one)},
    }
