"""The frailmix command. Each command imports what it needs when it runs, so that help and early errors are quick."""

import io
import sys
from typing import Annotated

import typer

from ..common.collector import collect_seldom
from ..common.user_errors import UserError
from . import auditing, modelling, records, running
from .terminal import fail

app = typer.Typer(
    help="From health records to an audited report on patient profiles and hospitals. Start with: frailmix demo",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    running.demo,
    records.init,
    records.synth,
    records.check,
    records.cohort,
    modelling.fit,
    running.run,
    running.serve,
):
    app.command()(command)
for command in (
    auditing.runs,
    auditing.verify,
    auditing.diff,
    auditing.withdraw,
    modelling.predict,
    modelling.simulate,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib import metadata

        print(f"frailmix {metadata.version('frailmix')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> int:
    """Exit status: 0 done, 2 bad input or settings, 3 validation or verification failed, 1 anything else."""
    collect_seldom()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a Windows code page lacks many hospitals' letters
    try:
        app(prog_name="frailmix")
    except SystemExit as end:
        return fail("Interrupted.", 1) if end.code == 130 else int(end.code or 0)
    except (FileExistsError, FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        return fail(f"{error.filename}: {error.strerror}. Check the path, and your rights to it.", 2)
    except OSError as error:
        return fail(str(error), 1)
    except UserError as error:
        return fail(str(error), error.exit_status, error.details)
    return 0
