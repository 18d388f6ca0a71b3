-- The first exclusion that applies to each index stay.
-- One row an index stay to which any does.
CREATE OR REPLACE TABLE exclusions AS
SELECT
    records.index_id,
    arg_min(steps.rule, steps.position) AS exclusion
FROM records
INNER JOIN code_matches ON records.kind = code_matches.kind AND records.code = code_matches.value
INNER JOIN sources ON code_matches.condition = sources.condition
INNER JOIN steps ON code_matches.list = steps.step
WHERE
    code_matches.role = 'exclusion'
    AND CASE sources.source WHEN 'index' THEN records.in_index ELSE records.in_history END
GROUP BY records.index_id;
