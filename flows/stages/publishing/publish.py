"""The stage that seals a run and moves it into place."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ....audit.manifest import NAME, File, Link, Manifest, contents, sha256
from ....audit.store import Store, run_name
from ....report.release import Release
from ...study.provenance import versions
from ..fit_model import Fit
from ..hash_inputs import HashedInputs
from ..run_setup import RunSetup
from ..validate_cohort import ReadyToFit


@dataclass(frozen=True)
class Published:
    folder: Path
    headline: dict[str, Any]
    release: Release


def publish(
    run: RunSetup, inputs: HashedInputs, ready: ReadyToFit, fit: Fit, release: Release, timings: dict[str, float]
) -> Published:
    cohort, previous = ready.valid.cohort, None
    if run.earlier:
        path = run.earlier[0] / NAME
        previous = Link(run=run.earlier[0].name, manifest_sha256=sha256(path) if path.is_file() else None)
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
    )
    return Published(Store(run.folder.parent).publish(run.folder, manifest), manifest.summary, release)
