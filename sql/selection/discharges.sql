-- How each index episode ended, and when the patient's next episode began. A study of deaths needs neither.
-- One row an index stay of a study of readmission.
CREATE OR REPLACE TABLE discharges AS
WITH with_next AS (
    SELECT
        *,
        lead(first_admission_id) OVER (PARTITION BY patient_id ORDER BY episode_id) AS next_admission_id
    FROM episodes
    WHERE getvariable('of_readmission')
)

SELECT
    index_stays.index_id,
    with_next.end_date AS discharge_date,
    last_stay.admission_id,
    last_stay.hospital_id,
    last_stay.against_advice,
    last_stay.ended_in_death,
    next_stay.admission_date AS return_date,
    next_stay.planned AS return_planned,
    with_next.first_hospital_id <> last_stay.hospital_id AS began_elsewhere,
    -- An acute stay after a transfer would be part of the episode. A move to rehabilitation is a discharge.
    last_stay.transfer AND NOT EXISTS (
        SELECT 1
        FROM stays AS onward
        WHERE
            onward.patient_id = last_stay.patient_id
            AND onward.non_acute
            AND onward.admission_date - last_stay.end_date BETWEEN 0 AND getvariable('transfer_gap_days')
    ) AS transfer_lost
FROM index_stays
INNER JOIN with_next ON index_stays.episode_id = with_next.episode_id
INNER JOIN stays AS last_stay ON with_next.last_admission_id = last_stay.admission_id
LEFT JOIN stays AS next_stay ON with_next.next_admission_id = next_stay.admission_id;
