"""A process that has done the slow imports once, and that forks a copy of itself for each program that a test starts.

It answers each line of JSON on standard input with a number. To the arguments of `run` it answers with the new
process's id, and to an id it answers with that process's exit status, once it has ended.
"""

import gc
import json
import os
import runpy
import sys
from importlib import import_module

SLOW_IMPORTS = (
    "frailmix.cli.main",
    "frailmix.flows.commands.serve",
    "frailmix.flows.stages.publishing.publish",
    "frailmix.flows.stages.publishing.write_report",
    "frailmix.validation.contracts",
    "great_expectations",
    "prefect.server.api.server",
    "prefect.cli",
    "prefect_dask.client",
    "apprise",
    "graphviz",
    "hypothesis",
    "breakdowns",
)


def warm_up():
    from frailmix.common.collector import collect_seldom
    from frailmix.model.numerics.compiled import compilation
    from frailmix.report.page import template_environment

    gc.disable()
    for module in SLOW_IMPORTS:
        import_module(module)
    compilation()()
    for template in (environment := template_environment()).list_templates():
        environment.get_template(template)
    gc.freeze()
    gc.enable()
    collect_seldom()


def run(module, arguments, environment, folder, log, breakdown):
    """Do what `python -m module` does."""
    from prefect.context import refresh_global_settings_context

    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for stream in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    refresh_global_settings_context()
    if breakdown:
        import_module("breakdowns").strike(*breakdown).start()
    sys.argv[1:] = arguments
    runpy.run_module(module, run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    warm_up()
    while line := sys.stdin.readline():
        if isinstance(request := json.loads(line), int):
            print(os.waitstatus_to_exitcode(os.waitpid(request, 0)[1]), flush=True)
        elif child := os.fork():
            print(child, flush=True)
        else:
            run(*request)
            break
