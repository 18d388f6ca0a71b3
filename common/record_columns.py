"""The optional columns that describe a patient's record. They let a hospital's records be set beside its peers'."""

STAY_ID = "admission_id"
DISCHARGE_DATE = "discharge_date"
"""In a cohort of readmission, the day on which each patient's clock starts."""
RECORD_COLUMNS = (
    "secondary_diagnoses",
    "no_history",
    "transferred_in",
    "transferred_out",
    "transferred_to",
    "length_of_stay",
    "not_followed",
    "planned_return",
)
SPARE_COLUMNS = (STAY_ID, *RECORD_COLUMNS)
"""A ready table need not have any of these. They are read as text, unless the study itself uses them."""
EPISODES = "episodes"
"""The step of the attrition from which episodes are counted in place of people. Only there can the number rise."""
