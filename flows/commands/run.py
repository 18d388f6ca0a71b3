"""Running the flow once, by hand."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..runtime.failures import FailureGuard
from ..runtime.notifications import check_addresses
from ..study.programme import load_plan, studies_of


def run_study(study: Path, out: Path, accept_change: str | None = None) -> dict[str, Any]:
    check_addresses()
    with ExitStack() as server:
        # An error in the study, or a missing file, is reported before the slow imports.
        with FailureGuard(study, out).reporting(making_folder=False):
            plan = load_plan(study)
            from ..stages.hash_inputs import find_files

            for one in studies_of(plan):
                find_files(one).whole()
            from ..runtime.server import prefect_server, silence_console

            server.enter_context(prefect_server())
        from ..pipeline import refresh

        silence_console()  # the terminal has the progress
        summary = refresh(str(study.resolve()), str(out.resolve()), accept_change)
    assert summary
    return summary
