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
    help="Turn health records into an audited report on patient profiles and hospitals. To try it, run: frailmix demo",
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
    auditing.runs,
    auditing.verify,
    auditing.diff,
    auditing.withdraw,
    auditing.erase,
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
    """Run a command. Return 0 if it succeeds, 2 for bad input, 3 if validation or verification fails, or else 1."""
    collect_seldom()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a Windows code page lacks many hospitals' letters
    try:
        app(prog_name="frailmix")
    except SystemExit as end:
        return fail("The command was interrupted.", 1) if end.code == 130 else int(end.code or 0)
    except (FileExistsError, FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        return fail(f"{error.filename}: {error.strerror}. Check the path, and that you have permission to use it.", 2)
    except OSError as error:
        return fail(str(error), 1)
    except UserError as error:
        return fail(str(error), error.exit_status, error.details)
    return 0
