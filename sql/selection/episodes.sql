-- Each unbroken time in acute care, with its first and last stays. It has no end while any of its stays is open.
-- One row an episode.
CREATE OR REPLACE TABLE episodes AS
WITH ends AS (
    SELECT
        episode_id,
        arg_max(stay_order, (end_date, stay_order)) AS last_order,
        bool_or(discharge_date IS NULL) AS is_open
    FROM episode_stays
    GROUP BY episode_id
)

SELECT
    ends.episode_id,
    first_stay.patient_id,
    first_stay.admission_date AS start_date,
    first_stay.admission_id AS first_admission_id,
    first_stay.hospital_id AS first_hospital_id,
    last_stay.admission_id AS last_admission_id,
    last_stay.hospital_id AS last_hospital_id,
    CASE WHEN NOT ends.is_open THEN last_stay.end_date END AS end_date
FROM ends
INNER JOIN episode_stays AS first_stay ON ends.episode_id = first_stay.stay_order
INNER JOIN episode_stays AS last_stay ON ends.last_order = last_stay.stay_order;
