-- The first heart-failure record inside the window, by DRG or by a diagnosis in any position.
-- One row a registered patient who has one.
CREATE OR REPLACE TABLE heart_failure AS
WITH visits AS (
    SELECT
        patient_id,
        admission_date AS record_date,
        drg,
        diagnoses
    FROM admissions
    UNION ALL
    SELECT
        patient_id,
        visit_date AS record_date,
        drg,
        diagnoses
    FROM er_visits
),

coded AS (
    -- The shorter list is padded with NULL.
    SELECT
        patient_id,
        record_date,
        unnest(drg) AS drg,
        unnest(diagnoses) AS diagnosis
    FROM visits
    WHERE record_date BETWEEN getvariable('heart_failure_from') AND getvariable('heart_failure_to')
),

wanted AS (
    SELECT *
    FROM code_matches
    WHERE list = 'heart_failure'
),

found AS (
    SELECT
        coded.patient_id,
        min(coded.record_date) AS heart_failure_date
    FROM coded
    WHERE
        coded.drg IN (
            SELECT wanted.value FROM wanted
            WHERE wanted.system = 'drg'
        )
        OR coded.diagnosis IN (
            SELECT wanted.value FROM wanted
            WHERE wanted.system = 'icd9cm'
        )
    GROUP BY coded.patient_id
)

SELECT
    patients.patient_id,
    patients.sex,
    patients.birth_date,
    patients.death_date,
    patients.exit_date,
    found.heart_failure_date
FROM patients
INNER JOIN found ON patients.patient_id = found.patient_id;
