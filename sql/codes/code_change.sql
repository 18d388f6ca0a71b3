-- How many of the region's stays have each condition: in ICD-9-CM from a year before the change, and in ICD-10 up to a
-- year after it. The change is dated by the first 1% of the ICD-10 stays, so that a stray one cannot move it.
-- One row a condition with diagnosis codes.
CREATE OR REPLACE TABLE code_change AS
WITH changed AS (
    SELECT quantile_disc(admission_date, 0.01) AS change_date
    FROM stay_systems
    WHERE code_system = 'icd10'
),

compared AS (
    SELECT
        stay_systems.admission_id,
        stay_systems.principal,
        stay_systems.diagnoses,
        stay_systems.code_system = 'icd10' AS is_after
    FROM stay_systems
    CROSS JOIN changed
    WHERE
        CASE stay_systems.code_system
            WHEN 'icd10' THEN stay_systems.admission_date < changed.change_date + 365
            ELSE stay_systems.admission_date >= changed.change_date - 365
        END
),

coded AS (
    SELECT
        admission_id,
        is_after,
        principal,
        unnest(diagnoses) AS code
    FROM compared
),

found AS (
    SELECT
        code_matches.list,
        code_matches.condition,
        count(DISTINCT coded.admission_id) FILTER (WHERE NOT coded.is_after) AS found_before,
        count(DISTINCT coded.admission_id) FILTER (WHERE coded.is_after) AS found_after
    FROM coded
    INNER JOIN code_matches ON coded.code = code_matches.value
    WHERE
        code_matches.kind = 'diagnosis'
        AND (
            code_matches.role <> 'index' OR getvariable('position') = 'any'
            OR list_contains(coded.principal, coded.code)
        )
    GROUP BY code_matches.list, code_matches.condition
),

totals AS (
    SELECT
        count(*) FILTER (WHERE NOT is_after) AS stays_before,
        count(*) FILTER (WHERE is_after) AS stays_after
    FROM compared
)

SELECT
    code_lists.list,
    code_lists.condition,
    any_value(totals.stays_before) AS stays_before,
    coalesce(any_value(found.found_before), 0) AS found_before,
    any_value(totals.stays_after) AS stays_after,
    coalesce(any_value(found.found_after), 0) AS found_after,
    min(code_lists.rowid) AS entry_order
FROM code_lists
CROSS JOIN totals
LEFT JOIN found ON code_lists.list = found.list AND code_lists.condition = found.condition
WHERE code_lists.system IN ('icd9cm', 'icd10')
GROUP BY code_lists.list, code_lists.condition;
