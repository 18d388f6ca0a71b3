"""What a programme's stages are given: its own run, and an ordinary run for each indicator inside that."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from ....audit.nested_runs import INDICATORS, indicator_runs
from ....audit.store import Store, private_folder
from ...study.programme import Programme
from ...study.provenance import code_hashes
from ..run_setup import RunSetup, scratch_run, staged_run


@dataclass(frozen=True)
class ProgrammeSetup:
    programme: Programme
    own: RunSetup
    """The programme's own run. Its study is the first indicator, and stands only for the shared settings."""
    indicators: dict[str, RunSetup]

    @classmethod
    def within(cls, programme: Programme, own: RunSetup, copies: ExitStack, finished: Path | None) -> "ProgrammeSetup":
        """Give each indicator a folder inside the programme's run, and its own part of the earlier runs."""

        def runs(programme_runs: tuple[Path, ...], name: str) -> tuple[Path, ...]:
            return tuple(found[name] for found in map(indicator_runs, programme_runs) if name in found)

        indicators = {}
        for name, study in programme.indicators.items():
            folder = own.folder / INDICATORS / name / ".staging"
            private_folder(folder / "restricted")
            indicators[name] = replace(
                own,
                study=study,
                folder=folder,
                code=code_hashes(study),
                earlier=runs(own.earlier, name),
                published=runs(own.published, name),
                programme=own,
                unpublished=tuple(Store(finished / name).runs()) if finished else (),
                copies=copies.enter_context(ExitStack()),
            )
        return cls(programme, own, indicators)


@contextmanager
def staged_programme(programme: Programme, store: Store, accept_change: str | None = None) -> Iterator[ProgrammeSetup]:
    """Set up a programme's run that is to be published. The caller holds the store's lock."""
    with staged_run(programme.first, store, accept_change) as own, ExitStack() as copies:
        yield ProgrammeSetup.within(programme, own, copies, store.finished)


@contextmanager
def scratch_programme(
    programme: Programme, parent: Path | None = None, accept_change: str | None = None
) -> Iterator[ProgrammeSetup]:
    """Set up a programme's run that has no earlier runs, in a folder that is removed afterwards."""
    with scratch_run(programme.first, parent, accept_change) as own, ExitStack() as copies:
        yield ProgrammeSetup.within(programme, own, copies, None)
