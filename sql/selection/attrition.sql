-- The patients left after each step. In a study of every episode, the episodes are counted from that step on.
-- One row a step.
CREATE OR REPLACE TABLE attrition AS
SELECT
    steps.position,
    steps.step,
    CASE
        WHEN steps.position = 0 THEN (SELECT count(*) FROM patients)
        ELSE (
            SELECT if(steps.rule IN ('prior', 'index'), count(DISTINCT eligibility.patient_id), count(*))
            FROM eligibility
            LEFT JOIN steps AS leaving ON eligibility.leaves_at = leaving.rule
            WHERE leaving.position IS NULL OR leaving.position > steps.position
        )
    END AS patients
FROM steps;
