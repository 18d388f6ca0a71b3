-- The first matching stay inside the window that no matching stay precedes within the washout.
-- One row a candidate who has one.
CREATE OR REPLACE TABLE index_stays AS
WITH matching AS (
    SELECT *
    FROM stays
    WHERE matches
),

fresh AS (
    SELECT matching.*
    FROM matching
    ANTI JOIN matching AS earlier
        ON
            matching.patient_id = earlier.patient_id
            AND matching.admission_date - earlier.admission_date BETWEEN 1 AND getvariable('washout_days')
)

SELECT
    patient_id,
    admission_id,
    hospital_id,
    admission_date AS index_date,
    end_date,
    transfer,
    -- The sending and the receiving hospital may both have the patient on one day.
    transfer AND end_date = admission_date AND getvariable('transfers') = 'keep' AS sent_on,
    min(hospital_id) OVER same_day <> max(hospital_id) OVER same_day AND NOT sent_on AS tied,
    cast(admission_date - to_years(getvariable('history_years')) AS DATE) AS history_from
FROM fresh
WHERE
    admission_date BETWEEN getvariable('index_from') AND getvariable('index_to')
    AND admission_date <= getvariable('data_through')
WINDOW same_day AS (PARTITION BY patient_id, admission_date)
-- Of two stays of one day, one that sent the patient on is the first. Else ids decide, by value: 9 comes before 10.
QUALIFY
    row_number() OVER (
        PARTITION BY patient_id
        ORDER BY admission_date ASC, sent_on DESC, try_cast(admission_id AS HUGEINT) ASC, admission_id ASC
    ) = 1;
