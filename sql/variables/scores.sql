-- Comorbidity scores. A condition counts once, however many of its codes were found, and not beside a graver form.
-- One row a patient and score with any points.
CREATE OR REPLACE TABLE scores AS
WITH conditions AS (
    SELECT DISTINCT
        patient_id,
        list,
        condition,
        weight,
        yields_to
    FROM findings
    WHERE role = 'score'
)

SELECT
    conditions.patient_id,
    conditions.list,
    cast(sum(conditions.weight) AS BIGINT) AS points
FROM conditions
ANTI JOIN conditions AS graver
    ON
        conditions.patient_id = graver.patient_id
        AND conditions.list = graver.list
        AND conditions.yields_to = graver.condition
GROUP BY conditions.patient_id, conditions.list;
