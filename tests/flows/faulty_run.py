"""frailmix, with one fault put in: python faulty_run.py FAULT STAGE ARGUMENTS..."""

import errno
import functools
import os
import pathlib
import signal
import sys
import time

from frailmix.audit.manifest import Manifest
from frailmix.cli.main import main
from frailmix.flows.stage_caller import StageCaller

fault, stage = sys.argv.pop(1), sys.argv.pop(1)
owner, name = (Manifest, "write") if stage == "publish" else (StageCaller, "__call__")
real, calls = getattr(owner, name), []


@functools.wraps(real)
def faulty(*arguments):
    """The fault strikes once the stage has done its writing, and before its task has ended."""
    result = real(*arguments)
    if stage != "publish" and arguments[2].__name__ != stage:
        return result
    calls.append(result)
    if fault in ("SIGKILL", "SIGINT"):
        os.kill(os.getpid(), getattr(signal, fault))
        time.sleep(30)
    elif fault == "full":
        pathlib.Path("/dev/full").write_bytes(b"x")
    elif fault == "passing" and len(calls) == 1:
        raise OSError(errno.ESTALE, "Stale file handle")
    elif fault == "bug":
        raise ValueError("could not convert row dies_day_89")
    return result


setattr(owner, name, faulty)
sys.exit(main())
