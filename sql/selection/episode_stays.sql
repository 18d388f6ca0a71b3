-- The acute stays of each patient who has a matching one, in order, and the episode to which each belongs.
-- One row an acute stay.
CREATE OR REPLACE TABLE episode_stays AS
WITH ordered AS (
    SELECT
        admission_id,
        patient_id,
        hospital_id,
        admission_date,
        discharge_date,
        end_date,
        transfer,
        matches,
        -- Of two stays with the same dates, one that ended in a transfer is the first. Else ids decide: 9 before 10.
        row_number() OVER (
            ORDER BY
                patient_id ASC, admission_date ASC, discharge_date ASC NULLS LAST, transfer DESC,
                try_cast(admission_id AS HUGEINT) ASC, admission_id ASC
        ) AS stay_order
    FROM stays
    WHERE
        NOT non_acute
        AND patient_id IN (
            SELECT matching.patient_id FROM stays AS matching
            WHERE matching.matches
        )
),

with_last AS (
    -- The last stay so far is the one with the latest discharge, and the later one in a tie.
    SELECT
        *,
        arg_max(stay_order, (end_date, stay_order)) OVER (
            PARTITION BY patient_id ORDER BY stay_order ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
        ) AS last_order
    FROM ordered
),

judged AS (
    SELECT
        with_last.*,
        with_last.admission_date - last_stay.end_date <= CASE
            WHEN with_last.hospital_id <> last_stay.hospital_id OR last_stay.transfer
                THEN getvariable('transfer_gap_days')
            ELSE 0
        END AS continues
    FROM with_last
    LEFT JOIN ordered AS last_stay ON with_last.last_order = last_stay.stay_order
)

SELECT
    * EXCLUDE (last_order, continues),
    -- An episode has the number of its first stay.
    max(CASE WHEN continues THEN 0 ELSE stay_order END) OVER (PARTITION BY patient_id ORDER BY stay_order) AS episode_id
FROM judged;
