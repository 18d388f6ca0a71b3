"""Reporting progress. A flow's parameters must be plain values, so the listener is kept in a context variable."""

from contextvars import ContextVar


class Listener:
    """Ignores everything. The command line puts one that draws bars in its place."""

    def say(self, text: str) -> None:
        """Show a line of text, such as the name of a stage that begins."""

    def advance(self, label: str, done: int, total: int) -> None:
        """Show how many pieces of a long job are done."""


_SILENT = Listener()
listener: ContextVar[Listener] = ContextVar("listener", default=_SILENT)
