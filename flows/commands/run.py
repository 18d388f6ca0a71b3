"""Running the flow: once by hand, or on a schedule."""

from ..runtime import offline  # noqa: F401, I001

from pathlib import Path

from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from ...common.user_errors import InputError
from ..pipeline import refresh
from ..progress import listener
from ..runtime.server import prefect_server, silence_console
from ..study.loading import load_study


def run_study(study: Path, out: Path) -> dict[str, object]:
    with prefect_server():
        silence_console()  # the terminal has the progress
        summary = refresh(str(study.resolve()), str(out.resolve()))
    assert summary
    return summary


def serve_study(study: Path, out: Path, cron: str, timezone: str) -> None:
    """Serve a deployment until interrupted."""
    name = load_study(study).name
    try:
        schedule = Cron(cron, timezone=timezone)
    except ValueError:
        raise InputError(
            f"--cron '{cron}' is not a cron expression. Write five fields, such as '0 6 1 * *' for 06:00 on the 1st."
        ) from None
    with prefect_server(scheduling=True) as url:
        listener.get().say(
            f"Serving frailmix/{name} on '{cron}' ({timezone}). Prefect is at {url.removesuffix('/api')}. "
            "Ctrl-C stops it."
        )
        refresh.serve(
            name=name,
            schedule=schedule,
            parameters={"study": str(study.resolve()), "out": str(out.resolve())},
            limit=1,
            print_starting_message=False,
            # By module, since an installed package has no file path relative to the working folder.
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
