-- The code system of each stay, for an extract that has both.
-- One row a stay with a diagnosis.
CREATE OR REPLACE VIEW stay_systems AS
WITH coded AS (
    SELECT
        admission_id,
        admission_date,
        principal,
        diagnoses,
        array_to_string(diagnoses, '') AS written
    FROM admissions
)

SELECT
    admission_id,
    admission_date,
    principal,
    diagnoses,
    CASE WHEN contains(written, '10:') THEN 'icd10' ELSE 'icd9cm' END AS code_system
FROM coded
WHERE written <> '';
