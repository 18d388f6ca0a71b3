"""The demo as a user first runs it, in an empty folder with no Prefect database. Only its bootstrap is shorter."""

import json
import os
import re
import subprocess
from pathlib import Path

import polars as pl
import pytest
from support import COMMAND, cli

from frailmix.model import FrailtyCWM

pytestmark = pytest.mark.slow

# Python loads this at start-up, in the command and in each of its workers.
WATCHER = """
import os, sys

def watch(event, arguments):
    if event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    else:
        return
    with open(os.environ["CONNECTIONS"], "a") as log:
        print(host.decode() if isinstance(host, bytes) else host, file=log)

sys.addaudithook(watch)
if "demo" in sys.orig_argv:
    from frailmix.cli import running

    running._DEMO_BOOTSTRAP = 10
"""


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder, side = tmp_path_factory.mktemp("empty"), tmp_path_factory.mktemp("side")
    (side / "sitecustomize.py").write_text(WATCHER)
    for_tests = ("DO_NOT_TRACK", "PREFECT_", "POLARS_")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(for_tests)}
    environment |= {
        "PREFECT_HOME": str(side / "prefect"),
        "PYTHONPATH": str(side),
        "CONNECTIONS": str(side / "connections"),
    }
    done = subprocess.run([COMMAND, "demo", "--json"], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr, side


def test_the_demo_finds_the_papers_model(demo):
    summary, log, _ = demo
    assert [summary[key] for key in ("patients", "hospitals", "clusters", "baseline", "frailty")] == [
        3086,
        32,
        3,
        "lognormal",
        "gamma",
    ]
    assert summary["ari"] >= 0.93
    assert "Traceback" not in log
    assert "data_through" not in log  # the end of an epidemic is no late registry
    page = Path(summary["report"]).read_text(encoding="utf-8")
    assert all(
        text in page
        for text in ("These data are synthetic", "not confirmed against Corrao", "bootstrap replicates", "Ising block")
    )
    assert cli("verify", summary["run"]).status == 0
    named, flags = summary["named"], page.partition('id="flags"')[2].partition('id="warnings"')[0]
    assert set(re.findall(r"H\d\d", flags)) == {*named["higher"], *named["lower"]} != set()
    within = page.partition('id="within-profiles"')[2].partition("</section>")[0]
    assert {row["group"] for row in named["in_one_profile"]} <= set(re.findall(r"H\d\d", within))
    assert page.index("weak or inaccurate") < page.index('id="summary"')
    assert page.index('id="model-warnings"') < page.index("The risk model can hardly tell")


def test_no_patient_id_leaves_the_restricted_folder(demo):
    summary, log, side = demo
    run, pattern = Path(summary["run"]), re.compile(rb"P0000\d{5}")
    assert pattern.search((run / "restricted" / "cohort.csv").read_bytes())
    outside = [
        run / "manifest.json",
        *(run / "release").rglob("*.*"),
        *(path for path in (side / "prefect").rglob("*") if path.is_file()),
    ]
    assert side / "prefect" / "frailmix" / "prefect.db" in outside
    assert [path.name for path in outside if pattern.search(path.read_bytes())] == []
    assert not pattern.search(log.encode())


def test_a_whole_run_connects_to_loopback_only(demo):
    assert set((demo[2] / "connections").read_text().split()) == {"127.0.0.1"}


def test_predict_gives_the_librarys_numbers(demo, tmp_path):
    run = Path(demo[0]["run"])
    (path := tmp_path / "new.csv").write_text(
        "Patient ID;Age;MCS;Sex;COPD;BRH;PNA;RF;Hospital\n=a;81,5;33;F;0;0;1;0;H02\nb;70;9;M;1;1;0;0;H07\n"
    )
    found = pl.read_csv(cli("predict", run.parent, path, "--times", "30,90").out.encode())
    frame = pl.read_csv(path, separator=";", decimal_comma=True).rename(str.lower)
    model = FrailtyCWM.load(run / "restricted" / "model.json")
    assert found.select("survival_30", "survival_90").to_numpy() == pytest.approx(
        model.predict_survival(frame, [30, 90], frailty="hospital")
    )
    assert found.select("patient_id", "cluster").rows() == [("'=a", 1), ("b", model.predict(frame)[1])]
    assert "Warning" not in cli("predict", run, path).err
    path.write_text(path.read_text().replace("b;70;9;M;1;1;0", "b;700;9;M;1;1;2"))
    assert re.findall(r"column '(\w+)', row 3: the value is far", cli("predict", run, path).err) == ["Age", "PNA"]
    path.write_text(path.read_text().replace("H07", "H99"))
    assert "column 'Hospital', row 3: 'H99' was not seen" in cli("predict", run, path).err
    assert cli("predict", run, path, "--frailty", "marginal", "--json").json["frailty"] == "marginal"
