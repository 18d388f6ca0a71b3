-- The drugs dispensed to the cohort's patients.
-- One row an index stay and drug value, with whether any dispensing of it lies in the history.
CREATE OR REPLACE TABLE member_drugs AS
SELECT
    members.index_id,
    dispensings.atc,
    bool_or(
        dispensings.dispensing_date >= members.history_from AND dispensings.dispensing_date < members.index_date
    ) AS in_history
FROM members_dispensings AS dispensings
INNER JOIN members ON dispensings.patient_id = members.patient_id
GROUP BY members.index_id, dispensings.atc;
