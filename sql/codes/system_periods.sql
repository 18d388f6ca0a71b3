-- When each code system was in use. The change is dated by the first 1% of the ICD-10 stays, so that a stray one
-- cannot move it.
-- No study's rules go into this, so the studies that share a database make it only once.
-- One row a code system.
CREATE TABLE IF NOT EXISTS system_periods AS
SELECT
    code_system,
    min(admission_date) AS first_date,
    max(admission_date) AS last_date,
    quantile_disc(admission_date, 0.01) FILTER (WHERE code_system = 'icd10') AS change_date
FROM stay_systems
GROUP BY code_system;
