-- The region's stays in ICD-9-CM from a year before the change, and in ICD-10 up to a year after it.
-- No study's rules go into this, so the studies that share a database make it only once.
-- One row for the stays that have the same diagnoses.
CREATE TABLE IF NOT EXISTS around_change AS
WITH changed AS (
    SELECT max(change_date) AS change_date
    FROM system_periods
)

SELECT
    stay_systems.principal,
    stay_systems.diagnoses,
    stay_systems.code_system = 'icd10' AS is_after,
    count(*) AS stays
FROM stay_systems
CROSS JOIN changed
WHERE
    CASE stay_systems.code_system
        WHEN 'icd10' THEN stay_systems.admission_date < changed.change_date + 365
        ELSE stay_systems.admission_date >= changed.change_date - 365
    END
GROUP BY stay_systems.principal, stay_systems.diagnoses, is_after;
