"""The rules that keep a recorded death from being lost, or a false one from being believed."""

from contextlib import suppress
from pathlib import PurePosixPath

from ..staging.extract_table import ExtractTable, Tables
from ..values.scalars import read_flag, replacing, tidy

_DAYS_APART = 7  # a stay and the registry may date one death differently
_REGISTRY_LAG_DAYS = 31
_LONGEST_OPEN_DAYS = 60  # an older stay without a discharge has probably ended


def check_deaths(tables: Tables) -> None:
    stays = tables["admissions"]
    is_list = _lists_deaths_only(tables["deaths"])
    if stays.has("died"):
        _set_aside_undated(stays, "discharge_date", "died")
    dated = _registry(tables) + f" UNION ALL SELECT patient_id, discharge_date FROM {stays.kept()} WHERE died"
    # A view, so that an extract that records no death but by its date pays nothing for it.
    stays.db.run(
        f"CREATE VIEW dated AS SELECT patient_id FROM ({dated}) WHERE death_date NOTNULL AND patient_id NOTNULL"
    )
    for name in ("patients", "deaths"):
        listed = is_list and name == "deaths"
        if tables[name].has("died") or listed:
            died = "died" if tables[name].has("died") else "exit_date IS NULL"
            _set_aside_undated(tables[name], "death_date", died, "AND patient_id NOT IN (FROM dated)")
    _set_aside_blank_flags(tables)
    _set_aside_unknown_outcomes(tables)
    if stays.has("died"):
        _count_contradicted(tables)
        _count_filtered_deaths(stays)
    if tables["deaths"].table.wider and tables["deaths"].parts:
        _count_unregistered(tables, is_list)


def has_registry(tables: Tables) -> bool:
    """Tell whether the extract has any source of deaths after discharge.

    A column of death dates does not count if it is all blank and the stays have a flag of death.
    """
    patients = tables["patients"]
    if tables["deaths"].rows > 0:
        return True
    if not patients.has("death_date"):
        return False
    dated = "SELECT EXISTS (FROM patients_read WHERE death_date IS NOT NULL)"
    return not tables["admissions"].has("died") or patients.db.value(dated)


def lists_residents(deaths: ExtractTable) -> bool:
    """Tell whether the table is a registry of all residents, so that a patient who is absent from it is not one."""
    if not deaths.table.wider or _lists_deaths_only(deaths):
        return False
    return deaths.db.value("SELECT count(*) > 0 FROM deaths_read WHERE death_date IS NULL AND exit_date IS NULL")


def _lists_deaths_only(deaths: ExtractTable) -> bool:
    """Tell a list of deaths, where a blank date is an error, from a registry, where a blank date means alive."""
    if not deaths.rows:
        return False
    share = deaths.db.value("SELECT count(death_date) / count(*) FROM deaths_read")
    named_so = all(PurePosixPath(part.source.label.lower()).parts[0].startswith("death") for part in deaths.parts)
    return share > (0.5 if named_so else 0.9)


def _registry(tables: Tables) -> str:
    """Return SQL for the rows that say whether a patient is dead, with `patient_id` and `death_date`."""
    return " UNION ALL ".join(
        f"SELECT patient_id, death_date FROM {tables[name].kept()} WHERE {tables[name].has('death_date')}"
        for name in ("patients", "deaths")
    )


def _set_aside_undated(records: ExtractTable, column: str, died: str, unless: str = "") -> None:
    """Set aside deaths without a date. Their share is taken of the deaths, which may be few among the rows."""
    deaths = f"FROM {records.kept()} WHERE {died}"
    checked = records.db.value(f"SELECT count(*) {deaths}")
    records.set_aside("undated_death", column, f"{deaths} AND {column} IS NULL {unless}", checked)


def _set_aside_blank_flags(tables: Tables) -> None:
    """Set aside a row whose flag of death is blank, unless another record tells whether the patient survived."""
    for name in ("patients", "deaths", "admissions"):
        records = tables[name]
        unknown = _has_no_other_record(tables) if name == "admissions" else "exit_date IS NULL"
        if records.has("died") and unknown:
            blank = _blank_flags(records)
            rows = f"FROM {records.kept()} AS own WHERE row_key IN ({blank}) AND patient_id NOT IN (FROM dated)"
            records.set_aside("blank_death_flag", "died", blank and f"{rows} AND {unknown}")


def _blank_flags(records: ExtractTable) -> str | None:
    """Return a query for the rows without a flag. In a file that has yes and never no, a blank can only mean no."""
    tests = []
    for part in records.parts:
        (flags,) = part.fields.get("died", [None])
        if flags is None:
            tests.append((part, "true"))
            continue
        unknown = flags.blanks()
        if (empty := [raw for raw in unknown if not flags.texts[raw]]) and set(flags.values.values()) == {True, None}:
            unknown = [raw for raw in unknown if raw not in empty]  # the special missing values
            part.source.notes.append(
                f"The flag of death in {part.source.label} is either yes or blank, so a blank is read as no. To "
                f'confirm this, add values = {{ "" = 0 }} to died under [extract.tables.{records.name}]'
            )
        if unknown:
            tests.append((part, flags.holds(unknown)))
    return records.rows_where(tests)


def _has_no_other_record(tables: Tables) -> str | None:
    """Return SQL for an ended stay with no later stay and no registry. Return None if a registry covers everyone."""
    stays = tables["admissions"].kept()
    is_old = f"admission_date < (SELECT max(admission_date) FROM {stays}) - {_LONGEST_OPEN_DAYS}"
    is_last = f"""(discharge_date IS NOT NULL OR {is_old}) AND NOT EXISTS (
        FROM {stays} AS later WHERE later.patient_id = own.patient_id AND later.admission_date > own.admission_date
            AND later.admission_date >= coalesce(own.discharge_date, own.admission_date))"""
    if lists_residents(tables["deaths"]):
        return f"{is_last} AND patient_id NOT IN (SELECT patient_id FROM deaths_read WHERE patient_id IS NOT NULL)"
    return None if has_registry(tables) else is_last


def _set_aside_unknown_outcomes(tables: Tables) -> None:
    """Set a patient aside if a row that may record their death or exit was set aside, so as not to assume survival."""
    patients = tables["patients"]
    rows = {name: "true" for name in ("deaths", "exits") if tables[name].parts}
    if tables["admissions"].has("died"):
        may_have_died = "died" if has_registry(tables) else "died OR field = 'died' OR rule = 'broken_row'"
        rows["admissions"] = f"({may_have_died} OR rule = 'blank_death_flag') AND patient_id NOT IN (FROM dated)"
    if patients.db.value("SELECT count(*) FROM set_aside WHERE source = 'patients' AND rule <> 'repeated_row'"):
        rows["patients"] = "NOT starts_with(rule, 'unreadable') OR field IN ('death_date', 'exit_date', 'died')"
    doubtful = [
        f"""SELECT patient_id FROM {name}_read JOIN set_aside USING (row_key)
        WHERE source = '{name}' AND rule <> 'repeated_row' AND ({test})"""
        for name, test in rows.items()
    ]
    if doubtful:
        patients.set_aside(
            "unknown_fate", "patient_id", f"FROM {patients.kept()} WHERE patient_id IN ({' UNION '.join(doubtful)})"
        )


def _count_contradicted(tables: Tables) -> None:
    """Count deaths in hospital whose patient came back, is alive in the registry, or died there on another day."""
    stays = tables["admissions"]
    checked, failed, first = stays.db.rows(
        f"""WITH flagged AS (SELECT row_key, patient_id, discharge_date FROM {stays.kept()} WHERE died),
        registry AS (
            SELECT patient_id, max(death_date) AS registered, true AS listed FROM ({_registry(tables)}) GROUP BY 1),
        visits AS (
            SELECT patient_id, admission_date AS day FROM {stays.kept()}
            UNION ALL SELECT patient_id, visit_date FROM {tables["er_visits"].kept()}),
        latest AS (SELECT patient_id, max(day) AS seen FROM visits SEMI JOIN flagged USING (patient_id) GROUP BY 1),
        judged AS (
            SELECT row_key, seen > discharge_date + 1 OR abs(registered - discharge_date) > {_DAYS_APART}
                OR (listed AND registered IS NULL
                    AND discharge_date < (SELECT max(registered) FROM registry) - {_REGISTRY_LAG_DAYS}) AS wrong
            FROM flagged LEFT JOIN registry USING (patient_id) LEFT JOIN latest USING (patient_id))
        SELECT count(*), count(*) FILTER (wrong), min(row_key) FILTER (wrong) FROM judged"""
    )[0]
    stays.count("contradicted_deaths", "died", checked, failed, first)


def _count_filtered_deaths(stays: ExtractTable) -> None:
    """Count the deaths that are recorded only on rows that the layout's filter leaves out."""
    if not (rest := stays.as_written("patient_id", "died", filtered_out=True)):
        return
    replaced, checked, failed = replacing(stays.table.columns["died"].values), 0, 0
    unknown = "count(*) FILTER (trim(patient_id) NOT IN (FROM dated))"
    for raw, rows, undated in stays.db.rows(f"SELECT died, count(*), {unknown} FROM {rest} GROUP BY died"):
        with suppress(ValueError):
            if read_flag(replaced(tidy(raw))):
                checked, failed = checked + rows, failed + undated
    stays.count("filtered_deaths", "died", checked, failed)


def _count_unregistered(tables: Tables, is_list: bool) -> None:
    """Count the patients that a registry lacks, or the deaths in hospital that a list of deaths lacks."""
    expected = f"{tables['admissions'].kept()} WHERE died" if is_list else "patients_read"
    checked, failed = tables["deaths"].db.rows(
        f"""SELECT count(*), count(*) - count(listed) FROM (SELECT DISTINCT patient_id FROM {expected})
        LEFT JOIN (SELECT DISTINCT patient_id, true AS listed FROM deaths_read) USING (patient_id)"""
    )[0]
    tables["deaths"].count("unregistered_patients", "patient_id", checked, failed)
