"""Recording and reporting a failure, without letting patients' data out of the restricted folder."""

import errno
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...audit.failure_records import KILLED, FailureRecords
from ...audit.store import Store
from ...common.user_errors import UserError
from ..study.loading import study_name
from .notifications import notify

_PASSING = {errno.EAGAIN, errno.EBUSY, errno.EIO, errno.ESTALE, errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTUNREACH}
_WINDOWS_PASSING = {32, 33, 53, 64}  # a file in use or locked; a network path that has gone
_EVIDENCE = ("rejected.csv", "rows.csv", "left_out.csv", "quality.csv", "attrition.csv")
_NOTHING_PUBLISHED = "Nothing was published."
_STOPPED = "The run was stopped by a signal."
_KINDS = {1: "The run failed.", 2: "There is an error in the input or the settings.", 3: "The data failed validation."}


class StageFailed(UserError):
    """A stage failed. The message holds no patient's data, so Prefect may keep it."""

    def __init__(self, message: str, exit_status: int = 1, passing: bool = False) -> None:
        super().__init__(message)
        self.exit_status, self.passing = exit_status, passing


def _is_passing(error: BaseException | None) -> bool:
    """Tell whether trying again could help, as after a network error. It cannot after bad input or a full disk."""
    if isinstance(error, ConnectionError | TimeoutError):
        return True
    if not isinstance(error, OSError):
        return False
    is_listed = error.errno in _PASSING or getattr(error, "winerror", None) in _WINDOWS_PASSING
    return is_listed or _is_passing(error.__cause__)


class FailureGuard:
    """Records and reports a failure, and keeps its traceback, which may quote a patient's row, from Prefect."""

    def __init__(self, study: Path, out: Path) -> None:
        self._name = study_name(study)
        self._records = FailureRecords(out.resolve() / self._name) if self._name else None
        self._stage = "start"
        self._private: dict[str, bytes] = {}
        self.published: Callable[[], Path | None] = lambda: None
        """Finds the run's folder, if it is in place. A failure may come after that."""

    def _safe(self, error: Exception) -> StageFailed:
        """Keep an error's message only if frailmix or the system wrote it. Any other may quote a patient's row."""
        self._private["traceback.txt"] = "".join(traceback.format_exception(error)).encode()
        if isinstance(error, UserError):
            return StageFailed(str(error), error.exit_status)
        if isinstance(error, OSError):
            return StageFailed(f"The stage {self._stage} failed: {error}", passing=_is_passing(error))
        details = "The details are in the restricted folder beside the record of this failure."
        return StageFailed(f"The stage {self._stage} failed with {type(error).__name__}. {details}")

    @contextmanager
    def guarding(self, stage: str) -> Iterator[None]:
        """Note that a stage has begun, and replace any error in it with one that is safe to show."""
        self._stage = stage
        try:
            if self._records:
                self._records.begin(stage)
            yield
        except Exception as error:
            raise self._safe(error) from None

    @contextmanager
    def keeping_evidence(self, restricted: Path, indicator: str | None = None) -> Iterator[None]:
        """Keep the files that explain a failure, before the run's folder is removed, and name its indicator."""
        try:
            yield
        except StageFailed as failure:
            if indicator:
                failure.args = (f"Indicator {indicator}: {failure}",)
            with suppress(OSError):
                self._private |= {
                    name: path.read_bytes() for name in _EVIDENCE if (path := restricted / name).is_file()
                }
            raise

    @contextmanager
    def reporting(self, making_folder: bool = True) -> Iterator[None]:
        """Record and report any failure. Wrap the whole run in this, so that its files have left a full disk by then.

        Without `making_folder`, a study that has no folder of runs yet is not given one.
        """
        try:
            yield
        except Exception as error:
            failure = error if isinstance(error, StageFailed) else self._safe(error)
            record = self._report(str(failure), _KINDS[failure.exit_status], making_folder)
            # This one comes from outside any stage, such as an --out that cannot be written.
            if isinstance(error, OSError) and not self.published():
                raise
            if record:
                failure.args = (f"{failure}\n{self._outcome()} The failure is recorded in {record}",)
            raise failure from None
        except BaseException:
            self._report(_STOPPED, _STOPPED, making_folder)
            raise

    def _outcome(self) -> str:
        return f"The run had already been published in {run}." if (run := self.published()) else _NOTHING_PUBLISHED

    def _report(self, message: str, kind: str, making_folder: bool) -> Path | None:
        record = None
        if self._records and (making_folder or self._records.folder.is_dir()):
            record = self._records.write(self._stage, message, self._private)
        _notify(
            self._name or "a study", f"{kind} This happened at the stage '{self._stage}'. {self._outcome()}", record
        )
        return record


def report_kill(store: Store) -> None:
    """Record and report a run that was killed, if there is one. The caller holds the store's lock."""
    if record := store.clear_killed():
        _notify(store.folder.name, f"{KILLED} {_NOTHING_PUBLISHED}", record)


def _notify(study: str, kind: str, record: Path | None) -> None:
    """Send word of a failure. Its own message is left out, because that may give exact counts."""
    where = f"The failure is recorded in {record}" if record else "No record of the failure could be written."
    notify("failure", f"frailmix: {study} failed", f"{kind}\n{where}")
