"""Write the invented records that the manual practises on. Run it in an empty folder.

The files look like an office's own export, with its own names, semicolons, day-first dates and a few faulty rows.
Patients of Riverside die twice as fast as the same patients would elsewhere. No other hospital differs in its care,
but Hilltop's patients are older.
"""

import csv
import math
import random
import sqlite3
from contextlib import closing
from datetime import date, timedelta
from pathlib import Path

HOSPITALS = ["Central", "Eastgate", "Harbour", "Hilltop", "Lakeside", "Northfield", "Riverside", "Westpark"]
HEART_ATTACK, PNEUMONIA, FRACTURE = "I21.4", "J18.9", "S52.5"
CHRONIC_CONDITIONS = ["E11.9", "I50.0", "J44.9", "N18.3", "F03", "C78.0"]
FIRST_DAY, STUDY_START, LAST_DAY = date(2019, 1, 1), date(2024, 1, 1), date(2026, 9, 30)
RESIDENTS = 4000

Row = list[object]
rng = random.Random(1)


def day_between(first: date, last: date) -> date:
    return first + timedelta(int(rng.random() * ((last - first).days + 1)))


def invent_person(person: str) -> tuple[Row, list[Row]]:
    """A resident, with an earlier stay that gives their history and a later one for a heart attack or pneumonia."""
    hospital = HOSPITALS[int(rng.random() * len(HOSPITALS))]
    age = min(max(rng.gauss(78 if hospital == "Hilltop" else 70, 10), 30), 100)
    chronic = [code for code in CHRONIC_CONDITIONS if rng.random() < 0.12][:2]
    earlier, admitted = day_between(FIRST_DAY, STUDY_START - timedelta(10)), day_between(STUDY_START, LAST_DAY)

    risk = math.exp(0.06 * (age - 70) + 0.4 * len(chronic)) * (2 if hospital == "Riverside" else 1)
    days_lived = (rng.expovariate(1) / (0.011 * risk)) ** (1 / 0.7)
    died = admitted + timedelta(int(days_lived)) if days_lived < (LAST_DAY - admitted).days else None
    discharged = min(admitted + timedelta(7), died or LAST_DAY)

    born = admitted - timedelta(int(age * 365.25))
    diagnosis = HEART_ATTACK if rng.random() < 0.7 else PNEUMONIA
    return [person, "F" if rng.random() < 0.45 else "M", born, died], [
        [f"{person}-1", person, hospital, earlier, earlier + timedelta(3), FRACTURE, *[*chronic, None, None][:2]],
        [f"{person}-2", person, hospital, admitted, discharged, diagnosis, None, None],
    ]


def write_export(name: str, header: list[str], rows: list[Row]) -> None:
    Path("records").mkdir(exist_ok=True)
    with Path("records", f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
        lines = [[f"{cell:%d/%m/%Y}" if isinstance(cell, date) else cell for cell in row] for row in rows]
        csv.writer(file, delimiter=";").writerows([header, *lines])


def write_database(tables: dict[str, tuple[str, list[Row]]]) -> None:
    Path("office.db").unlink(missing_ok=True)
    with closing(sqlite3.connect("office.db")) as database, database:
        for name, (columns, rows) in tables.items():
            database.execute(f"CREATE TABLE {name} ({columns})")
            cells = [[cell and str(cell) for cell in row] for row in rows]
            database.executemany(f"INSERT INTO {name} VALUES ({', '.join('?' * len(rows[0]))})", cells)


people = [invent_person(f"R{number:05}") for number in range(1, RESIDENTS + 1)]
residents = [resident for resident, _ in people]
stays = sorted((stay for _, own in people for stay in own), key=lambda stay: str(stay[3]))
for faulty in (stays[100], stays[2000], stays[3000]):
    faulty[3] = "31/02/2021"

write_export("residents", ["person", "sex", "born", "died"], residents)
write_export("discharges", ["stay", "person", "hospital", "admitted", "discharged", "main", "other1", "other2"], stays)
stay_columns = "admission_id, patient_id, hospital_id, admission_date, discharge_date, dx1, dx2, dx3"
write_database(
    {
        "patients": ("patient_id, sex, birth_date, death_date", residents),
        "admissions": (stay_columns, [stay for stay in stays if isinstance(stay[3], date)]),
    }
)
print("Wrote records/residents.csv, records/discharges.csv and office.db.")
