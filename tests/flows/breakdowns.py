"""What can go wrong in the middle of a run."""

import os
import signal
import time
from pathlib import Path
from unittest import mock

import duckdb

from frailmix.audit.manifest import Manifest
from frailmix.flows.stage_caller import StageCaller
from frailmix.intake.database import explaining_duckdb


def after_each_stage(action):
    """Return a patch that calls `action(stage)` once a stage has done its writing, and before its task has ended.

    For the last stage, that is just before the run's folder is moved into place.
    """
    call = StageCaller.__call__

    def interfering(caller, label, stage, *arguments):
        if stage.__name__ != "publish":
            result = call(caller, label, stage, *arguments)
            action(stage.__name__)
            return result
        write = Manifest.write
        with mock.patch.object(Manifest, "write", lambda *given: (write(*given), action("publish"))):
            return call(caller, label, stage, *arguments)

    return mock.patch.object(StageCaller, "__call__", interfering)


def strike(kind, stage):
    """Return a patch that makes one stage break down."""
    tries = []

    def action(ended):
        if ended != stage:
            return
        tries.append(ended)
        if kind in ("SIGKILL", "SIGINT", "SIGTERM"):
            os.kill(os.getpid(), getattr(signal, kind))
            time.sleep(30)
        elif kind == "full":
            Path("/dev/full").write_bytes(b"x")
        elif kind == "duckdb" and len(tries) == 1:
            with explaining_duckdb():
                raise duckdb.IOException('IO Error: Could not read from file "stays.csv": Input/output error')
        elif kind == "bug":
            raise ValueError("could not convert row dies_day_89")

    return after_each_stage(action)
