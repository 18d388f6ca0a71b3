"""What a failure may say, and to whom."""

import errno
import traceback
from collections.abc import Iterator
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
_STOPPED = "The run was stopped by a signal."
_KINDS = {1: "The run failed.", 2: "The input or the settings are at fault.", 3: "The data failed validation."}


class StageFailed(UserError):
    """A stage failed. The message holds no patient's data, so Prefect may keep it."""

    def __init__(self, message: str, exit_status: int = 1, passing: bool = False) -> None:
        super().__init__(message)
        self.exit_status, self.passing = exit_status, passing


def _is_passing(error: BaseException | None) -> bool:
    """Whether trying again could help: a network or a busy file, but never bad input, a full disk or a bug."""
    if isinstance(error, ConnectionError | TimeoutError):
        return True
    if isinstance(error, OSError):
        return (
            error.errno in _PASSING
            or getattr(error, "winerror", None) in _WINDOWS_PASSING
            or _is_passing(error.__cause__)
        )
    return False


class FailureGuard:
    """Records and reports a failure, and keeps its traceback, which may quote a patient's row, from Prefect."""

    def __init__(self, study: Path, out: Path) -> None:
        self._name, self._out = study_name(study), out.resolve()
        self._stage, self._private = "start", dict[str, bytes]()

    @property
    def _records(self) -> FailureRecords | None:
        return FailureRecords(self._out / self._name) if self._name else None

    def _safe(self, error: Exception) -> StageFailed:
        """Only messages that this product wrote, or the system's."""
        self._private["traceback.txt"] = "".join(traceback.format_exception(error)).encode()
        if isinstance(error, UserError):
            return StageFailed(str(error), error.exit_status)
        if isinstance(error, OSError):
            return StageFailed(f"Stage {self._stage} failed: {error}", passing=_is_passing(error))
        details = "Its details are in the record's restricted folder."
        return StageFailed(f"Stage {self._stage} failed with {type(error).__name__}. {details}")

    @contextmanager
    def guarding(self, stage: str) -> Iterator[None]:
        """Around one stage."""
        self._stage = stage
        try:
            if self._records:
                self._records.begin(stage)
            yield
        except Exception as error:
            raise self._safe(error) from None

    @contextmanager
    def keeping_evidence(self, restricted: Path) -> Iterator[None]:
        """While the run's folder is there."""
        try:
            yield
        except StageFailed:
            with suppress(OSError):
                self._private |= {
                    name: path.read_bytes() for name in _EVIDENCE if (path := restricted / name).is_file()
                }
            raise

    @contextmanager
    def reporting(self, making_folder: bool = True) -> Iterator[None]:
        """Around everything, so that a full disk has been relieved of the run's files by the time of the record.

        Without `making_folder`, a study that has no folder of runs yet is not given one.
        """
        try:
            yield
        except Exception as error:
            failure = error if isinstance(error, StageFailed) else self._safe(error)
            record = self._report(str(failure), _KINDS[failure.exit_status], making_folder)
            if isinstance(error, OSError):  # from outside any stage, such as an --out that cannot be written
                raise
            if record:
                failure.args = (f"{failure}\nNothing was published. The record is {record}",)
            raise failure from None
        except BaseException:
            self._report(_STOPPED, _STOPPED, making_folder)
            raise

    def _report(self, message: str, kind: str, making_folder: bool) -> Path | None:
        records, record = self._records, None
        if records and (making_folder or records.folder.is_dir()):
            record = records.write(self._stage, message, self._private)
        _notify(self._name or "a study", f"{kind} Stage: {self._stage}.", record)
        return record


def report_kill(store: Store) -> None:
    """Under the store's lock: record and report a run that was killed, if there is one."""
    if record := store.clear_killed():
        _notify(store.folder.name, KILLED, record)


def _notify(study: str, kind: str, record: Path | None) -> None:
    """Without the failure's own message, which may give exact counts."""
    where = f"The record is {record}" if record else "No record could be written."
    notify("failure", f"frailmix: {study} failed", f"{kind} Nothing was published.\n{where}")
