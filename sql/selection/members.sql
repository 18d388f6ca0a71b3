-- The patients who pass every step.
-- One row a patient.
CREATE OR REPLACE TABLE members AS
SELECT *
FROM eligibility
WHERE leaves_at IS NULL;
