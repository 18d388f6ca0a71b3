"""What a failure may say, and to whom."""

import errno
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

from ...audit.store import Store
from ...common.user_errors import UserError

_PASSING = {errno.EAGAIN, errno.EBUSY, errno.EIO, errno.ESTALE, errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTUNREACH}
_WINDOWS_PASSING = {32, 33, 53, 64}  # a file in use or locked; a network path that has gone
_EVIDENCE = ("rejected.csv", "rows.csv", "left_out.csv", "quality.csv", "attrition.csv")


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
    """Keeps a failure's traceback, which may quote a patient's row, out of the exception that Prefect sees."""

    def __init__(self) -> None:
        self._stage = self._traceback = ""

    @contextmanager
    def guarding(self, stage: str) -> Iterator[None]:
        """Let out only messages that this product wrote, or the system's."""
        try:
            yield
        except Exception as error:
            self._stage, self._traceback = stage, "".join(traceback.format_exception(error))
            if isinstance(error, UserError):
                raise StageFailed(str(error), error.exit_status) from None
            if isinstance(error, OSError):
                raise StageFailed(f"Stage {stage} failed: {error}", passing=_is_passing(error)) from None
            details = "Its details are in the record's restricted folder."
            raise StageFailed(f"Stage {stage} failed with {type(error).__name__}. {details}") from None

    @contextmanager
    def recording(self, store: Store, restricted: Path, started: datetime) -> Iterator[None]:
        """Leave a record of a failure in the study's folder, and add its place to the message."""
        try:
            yield
        except StageFailed as failure:
            with suppress(OSError):  # a full disk must not hide the failure that it caused
                evidence = {name: path.read_bytes() for name in _EVIDENCE if (path := restricted / name).is_file()}
                head = f"Study: {store.folder.name}\nStarted: {started.isoformat()}\nStage: {self._stage}"
                record = store.record_failure(
                    f"{head}\n\n{failure}\n", evidence | {"traceback.txt": self._traceback.encode()}
                )
                failure.args = (f"{failure}\nNothing was published. The record is {record}",)
            raise
