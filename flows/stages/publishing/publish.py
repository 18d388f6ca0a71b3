"""The stage that seals a run and moves it into place."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ....audit.manifest import ERASURE, NAME, Acceptance, File, Link, Manifest, contents, sha256
from ....audit.patient_files import erasure_of
from ....audit.store import Store, is_withdrawn, run_name, withdrawal_record
from ....report.release import Release
from ....validation.findings import describe
from ...study.provenance import versions
from ..fit_model import Fit
from ..hash_inputs import HashedInputs
from ..run_setup import RunSetup
from ..study_cohort import StudyCohort
from ..validate_cohort import Quality

_KEEP_IN = "before_releasing.txt"


@dataclass(frozen=True)
class Published:
    folder: Path
    headline: dict[str, Any]
    release: Release
    keep_in: list[str]
    """The reasons to review the release before it leaves the office."""

    @property
    def report(self) -> Path:
        return self.folder / "release" / "report.html"

    @property
    def keep_in_file(self) -> Path:
        return self.folder / _KEEP_IN


def publish(
    run: RunSetup,
    inputs: HashedInputs,
    cohort: StudyCohort,
    quality: Quality,
    fit: Fit,
    release: Release,
    keep_in: list[str],
    timings: dict[str, float],
) -> Published:
    previous = None
    accepted = describe(quality.findings.filter(status="accepted"))
    if keep_in:
        (run.folder / _KEEP_IN).write_bytes("".join(f"{reason}.\n" for reason in keep_in).encode())
    if run.published:
        path = run.published[0] / NAME
        previous = Link(run=run.published[0].name, manifest_sha256=sha256(path) if path.is_file() else None)
    manifest = Manifest(
        run=run_name(run.created, inputs.fingerprint),
        study=run.study.name,
        created=run.created.isoformat(),
        fingerprint=inputs.fingerprint,
        summary=fit.results.headline,
        seed=run.study.model.seed,
        settings=run.study.model_dump(mode="json"),
        inputs=[file.model_copy(update={"rows": cohort.account.rows_by_file.get(file.path)}) for file in inputs.files],
        code=run.code,
        versions=versions(),
        timings=timings,
        cache=({"cohort": cohort.cached} if cohort.cached else {}) | {"model": fit.cached},
        outputs=[File.of(path, name) for name, path in contents(run.folder).items()],
        previous=previous,
        compared_with=run.previous.manifest.run if run.previous else None,
        accepted=Acceptance(reason=run.accept_change, findings=accepted) if run.accept_change and accepted else None,
        withdrawals={one.name: sha256(withdrawal_record(one)) for one in run.published if is_withdrawn(one)},
        erasures={one.name: sha256(one / ERASURE) for one in run.published if erasure_of(one)},
    )
    return Published(Store(run.folder.parent).publish(run.folder, manifest), manifest.summary, release, keep_in)
