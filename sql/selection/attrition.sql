-- The patients left after each step.
-- One row a step.
CREATE OR REPLACE TABLE attrition AS
SELECT
    steps.position,
    steps.step,
    CASE
        WHEN steps.position = 0 THEN (SELECT count(*) FROM patients)
        ELSE (
            SELECT count(*)
            FROM eligibility
            LEFT JOIN steps AS leaving ON eligibility.leaves_at = leaving.rule
            WHERE leaving.position IS NULL OR leaving.position > steps.position
        )
    END AS patients
FROM steps;
