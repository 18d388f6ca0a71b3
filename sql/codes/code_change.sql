-- How many of the stays before and after the change of code system have each condition.
-- One row a condition with diagnosis codes.
CREATE OR REPLACE TABLE code_change AS
WITH coded AS (
    SELECT
        rowid AS kind_of_stay,
        is_after,
        stays,
        principal,
        unnest(diagnoses) AS code
    FROM around_change
),

matched AS (
    SELECT DISTINCT
        code_matches.list,
        code_matches.condition,
        coded.kind_of_stay,
        coded.is_after,
        coded.stays
    FROM coded
    INNER JOIN code_matches ON coded.code = code_matches.value
    WHERE
        code_matches.kind = 'diagnosis'
        AND (
            code_matches.role <> 'index' OR getvariable('position') = 'any'
            OR list_contains(coded.principal, coded.code)
        )
),

found AS (
    SELECT
        list,
        condition,
        cast(sum(stays) FILTER (WHERE NOT is_after) AS BIGINT) AS found_before,
        cast(sum(stays) FILTER (WHERE is_after) AS BIGINT) AS found_after
    FROM matched
    GROUP BY list, condition
),

totals AS (
    SELECT
        cast(coalesce(sum(stays) FILTER (WHERE NOT is_after), 0) AS BIGINT) AS stays_before,
        cast(coalesce(sum(stays) FILTER (WHERE is_after), 0) AS BIGINT) AS stays_after
    FROM around_change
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
