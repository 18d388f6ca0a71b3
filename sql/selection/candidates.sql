-- The people who can enter the cohort: those with the prior condition inside its window, by DRG or by a diagnosis in
-- any position, and its first date. In a study without one, those with any sign of the index condition.
-- One row a registered patient.
CREATE OR REPLACE TABLE candidates AS
WITH visits AS (
    SELECT
        patient_id,
        admission_date AS record_date,
        flagged AND NOT getvariable('has_prior') AS flagged,
        drg,
        diagnoses
    FROM admissions
    UNION ALL
    SELECT
        patient_id,
        visit_date AS record_date,
        FALSE AS flagged,
        drg,
        diagnoses
    FROM er_visits
),

coded AS (
    -- The shorter list is padded with NULL.
    SELECT
        patient_id,
        record_date,
        flagged,
        unnest([NULL]) AS at_least_one_row,
        unnest(drg) AS drg,
        unnest(diagnoses) AS diagnosis
    FROM visits
    WHERE record_date BETWEEN getvariable('prior_from') AND getvariable('prior_to')
),

wanted AS (
    SELECT *
    FROM code_matches
    WHERE role = CASE WHEN getvariable('has_prior') THEN 'prior' ELSE 'index' END
),

found AS (
    SELECT
        coded.patient_id,
        min(coded.record_date) AS prior_date
    FROM coded
    WHERE
        coded.flagged
        OR coded.drg IN (
            SELECT wanted.value FROM wanted
            WHERE wanted.system = 'drg'
        )
        OR coded.diagnosis IN (
            SELECT wanted.value FROM wanted
            WHERE wanted.system <> 'drg'
        )
    GROUP BY coded.patient_id
)

SELECT
    patients.patient_id,
    patients.sex,
    patients.birth_date,
    patients.death_date,
    patients.exit_date,
    patients.in_registry,
    found.prior_date
FROM patients
INNER JOIN found ON patients.patient_id = found.patient_id;
