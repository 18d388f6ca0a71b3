-- Comorbidity scores. A condition counts once, however many of its codes were found, and not beside a graver form.
-- One row an index stay and score with any points.
CREATE OR REPLACE TABLE scores AS
WITH conditions AS (
    SELECT DISTINCT
        index_id,
        list,
        condition,
        weight,
        yields_to
    FROM findings
    WHERE role = 'score'
)

SELECT
    conditions.index_id,
    conditions.list,
    cast(sum(conditions.weight) AS BIGINT) AS points
FROM conditions
ANTI JOIN conditions AS graver
    ON
        conditions.index_id = graver.index_id
        AND conditions.list = graver.list
        AND conditions.yields_to = graver.condition
GROUP BY conditions.index_id, conditions.list;
