-- The code-list entries found in the records of the cohort's patients, where each list looks.
-- One row an index stay and entry.
CREATE OR REPLACE TABLE findings AS
WITH coded AS (
    SELECT
        records.index_id,
        records.in_history,
        records.in_index,
        records.in_prior_window,
        coalesce(list_contains(records.principal, records.code), FALSE) AS is_principal,
        records.kind,
        records.code
    FROM records
    SEMI JOIN members ON records.index_id = members.index_id
    UNION ALL
    SELECT
        index_id,
        in_history,
        FALSE AS in_index,
        FALSE AS in_prior_window,
        FALSE AS is_principal,
        'atc' AS kind,
        atc AS code
    FROM member_drugs
)

SELECT DISTINCT
    coded.index_id,
    code_matches.role,
    code_matches.list,
    code_matches.condition,
    code_matches.weight,
    code_matches.yields_to,
    code_matches.system,
    code_matches.entry
FROM coded
INNER JOIN code_matches ON coded.kind = code_matches.kind AND coded.code = code_matches.value
LEFT JOIN sources ON code_matches.condition = sources.condition
WHERE
    CASE code_matches.role
        WHEN 'prior' THEN coded.in_prior_window
        WHEN 'index' THEN coded.in_index AND (coded.is_principal OR getvariable('position') = 'any')
        WHEN 'score'
            THEN coded.in_history OR (getvariable('scores_include_index') AND coded.in_index AND NOT coded.is_principal)
        ELSE (coded.in_history AND sources.source <> 'index') OR (coded.in_index AND sources.source <> 'history')
    END;
