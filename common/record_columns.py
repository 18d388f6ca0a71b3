"""The optional columns that describe a patient's record. They let a hospital's records be set beside its peers'."""

STAY_ID = "admission_id"
RECORD_COLUMNS = (
    "secondary_diagnoses",
    "no_history",
    "transferred_in",
    "transferred_out",
    "transferred_to",
    "length_of_stay",
    "not_followed",
)
SPARE_COLUMNS = (STAY_ID, *RECORD_COLUMNS)
"""A ready table need not have any of these. They are read as text, unless the study itself uses them."""
