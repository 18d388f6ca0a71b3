-- The candidates' stays, and whether each is an acute stay for the index condition. Later steps read these and not the
-- whole region's.
-- One row a stay.
CREATE OR REPLACE TABLE stays AS
WITH theirs AS (
    SELECT admissions.*
    FROM admissions
    SEMI JOIN candidates ON admissions.patient_id = candidates.patient_id
),

coded AS (
    SELECT
        admission_id,
        unnest(CASE getvariable('position') WHEN 'principal' THEN principal ELSE diagnoses END) AS code
    FROM theirs
    WHERE flagged IS NULL OR getvariable('by') <> 'flag'
),

by_code AS (
    SELECT DISTINCT coded.admission_id
    FROM coded
    INNER JOIN code_matches ON coded.code = code_matches.value
    WHERE code_matches.role = 'index'
)

SELECT
    theirs.admission_id,
    theirs.patient_id,
    theirs.hospital_id,
    theirs.admission_date,
    theirs.discharge_date,
    theirs.age,
    theirs.transfer,
    theirs.non_acute,
    theirs.planned,
    theirs.against_advice,
    theirs.ended_in_death,
    theirs.drg,
    theirs.principal,
    theirs.diagnoses,
    -- For transfers and episodes, an open stay ends on the day that it began. Its discharge may only be missing.
    coalesce(theirs.discharge_date, theirs.admission_date) AS end_date,
    NOT theirs.non_acute
    AND (by_code.admission_id IS NOT NULL OR (coalesce(theirs.flagged, FALSE) AND getvariable('by') <> 'codes'))
        AS matches
FROM theirs
LEFT JOIN by_code ON theirs.admission_id = by_code.admission_id;
