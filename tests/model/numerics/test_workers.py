"""Work that is shared between processes or threads."""

import os
import subprocess
import sys
import time
from functools import partial

import psutil
import pytest

from frailmix.model.numerics.workers import Runner

pytestmark = pytest.mark.slow


def until_a_helper_joins(marker, in_the_helper):
    """Tasks that keep this process waiting until another has taken one of them."""
    parent = os.getpid()

    def task(number):
        if os.getpid() != parent:
            marker.touch()
            return in_the_helper(number)
        end = time.monotonic() + 120
        while not marker.exists() and time.monotonic() < end:
            time.sleep(0.05)
        return number

    return [partial(task, number) for number in range(6)]


def test_results_keep_their_order_and_a_dead_helpers_task_is_done_again(tmp_path):
    found = Runner(2).run("", until_a_helper_joins(tmp_path / "a", lambda number: -number))
    assert list(map(abs, found)) == list(range(6)) != found
    assert Runner(2).run("", until_a_helper_joins(tmp_path / "b", lambda _: os._exit(1))) == list(range(6))
    assert (tmp_path / "b").exists()


@pytest.mark.parametrize("runner", [Runner(2), Runner(2).in_threads()], ids=["processes", "threads"])
def test_the_error_of_the_first_task_is_the_one_raised(runner):
    def fail(number):
        time.sleep(0.2 * (number == 0))
        raise ValueError(number)

    with pytest.raises(ValueError, match=r"^0$"):
        runner.run("", [partial(fail, number) for number in range(4)])


def test_a_helper_ends_with_its_parent_even_where_the_system_does_not_tell_it():
    """On Windows a process keeps the id of its dead parent. Here the watched process is not the parent at all."""
    code = (
        "import sys, time, frailmix.model.numerics.helper_processes as h; "
        "h.end_with_parent(int(sys.argv[1])); time.sleep(60)"
    )
    with (
        psutil.Popen([sys.executable, "-c", "import time; time.sleep(60)"]) as parent,
        psutil.Popen([sys.executable, "-c", code, str(parent.pid)], stderr=subprocess.PIPE) as helper,
    ):
        with pytest.raises(psutil.TimeoutExpired):
            helper.wait(3)
        parent.kill()
        assert (helper.wait(20), helper.stderr.read()) == (1, b"")


def test_work_is_shared_even_in_a_process_that_may_have_no_children(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import multiprocessing\n"
        "from frailmix.model.numerics.workers import Runner\n"
        "if __name__ == '__main__':\n"
        "    with multiprocessing.get_context('spawn').Pool(1) as pool:\n"
        "        print(pool.apply(Runner(2).run, ('', [int, float])))\n"
    )
    assert subprocess.check_output([sys.executable, script], text=True) == "[0, 0.0]\n"
