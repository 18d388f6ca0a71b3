"""frailmix, with one fault put in. For each line `[FAULT, STAGE, ARGUMENTS...]` of JSON on standard input, it runs the
command in a process of its own, and prints `[status, standard output, standard error]`. Forking spares each run the
slow imports and the loading of compiled code.
"""

import gc
import json
import os
import pathlib
import signal
import sys
import tempfile
import time
from importlib import import_module

import duckdb

from frailmix.audit.manifest import Manifest
from frailmix.cli.main import main
from frailmix.common.collector import collect_seldom
from frailmix.flows.stage_caller import StageCaller
from frailmix.intake.database import explaining_duckdb
from frailmix.model.numerics.compiled import compilation
from frailmix.report.page import template_environment

SLOW_IMPORTS = (
    "frailmix.flows.pipeline",
    "frailmix.flows.runtime.server",
    "frailmix.flows.stages.publishing.publish",
    "frailmix.flows.stages.publishing.write_report",
    "frailmix.validation.contracts",
    "great_expectations",
    "fastapi",
    "graphviz",
    "hypothesis",
)


def put_in(fault, stage):
    owner, name = (Manifest, "write") if stage == "publish" else (StageCaller, "__call__")
    real, calls = getattr(owner, name), []

    def faulty(*arguments):
        """The fault strikes once the stage has done its writing, and before its task has ended."""
        result = real(*arguments)
        if stage != "publish" and arguments[2].__name__ != stage:
            return result
        calls.append(result)
        if fault in ("SIGKILL", "SIGINT", "SIGTERM"):
            os.kill(os.getpid(), getattr(signal, fault))
            time.sleep(30)
        elif fault == "full":
            pathlib.Path("/dev/full").write_bytes(b"x")
        elif fault == "duckdb" and len(calls) == 1:
            with explaining_duckdb():
                raise duckdb.IOException('IO Error: Could not read from file "stays.csv": Input/output error')
        elif fault == "bug":
            raise ValueError("could not convert row dies_day_89")
        return result

    setattr(owner, name, faulty)


collect_seldom()
for module in SLOW_IMPORTS:
    import_module(module)
import_module("frailmix.flows.runtime.notifications").check_addresses()
compilation()()
for template in (environment := template_environment()).list_templates():
    environment.get_template(template)
gc.freeze()
while line := sys.stdin.readline():
    fault, stage, *sys.argv[1:] = json.loads(line)
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        if (child := os.fork()) == 0:
            os.dup2(errors.fileno(), sys.stderr.fileno())
            os.dup2(output.fileno(), sys.stdout.fileno())
            put_in(fault, stage)
            sys.exit(main())
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        output.seek(0)
        errors.seek(0)
        print(json.dumps([status, output.read(), errors.read()]), flush=True)
