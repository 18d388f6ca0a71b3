"""Reading an extract once, for every study that can share that reading."""

import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from ...intake.database import Database, open_database
from ...intake.delivery.tables import Delivery
from ...intake.extract import Extract, read_extract
from ...validation.losses import Census, extract_census
from ..study.study_file import Study


@dataclass(frozen=True)
class Reading:
    """An extract whose native tables are in the database. What does not depend on a study is worked out once."""

    db: Database
    extract: Extract

    @cached_property
    def value(self) -> Callable[[str], Any]:
        """A function that answers a query on the native tables, and remembers the answer."""
        return cache(self.db.value)

    @cached_property
    def census(self) -> Census:
        extract = self.extract
        counts = extract_census(self.db.frame, extract.calendar, extract.rows)
        return Census(counts, extract.line_ends, extract.hospital_codes)

    @cached_property
    def check_contracts(self) -> Callable[[], None]:
        """A function that holds the native tables to their contracts, unless they have already passed."""
        from ...validation.contracts import check_native_tables

        return cache(lambda: check_native_tables(self.db.frame))


@dataclass
class Reader:
    """Opens a study's input when it is first needed. The database stays open until `session` ends."""

    study: Study
    """Of the studies that share the reading, it is the one that uses the most columns."""
    session: ExitStack
    _reading: Reading | None = field(default=None, init=False)

    def database(self, scratch: Path) -> Database:
        return self.session.enter_context(open_database(self.study.resources, scratch))

    def reading(self, delivery: Callable[[], Delivery], scratch: Path) -> Reading:
        if self._reading is None:
            assert self.study.extract
            # pandera takes seconds to import, which can pass while DuckDB works.
            threading.Thread(target=import_module, args=("frailmix.validation.contracts",)).start()
            self.session.close()  # of an earlier try
            tables, db = delivery(), self.database(scratch)
            self._reading = Reading(db, read_extract(db, self.study.extract, self.study.layout, tables))
        return self._reading
