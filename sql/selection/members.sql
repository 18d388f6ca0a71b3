-- The index stays that pass every step.
-- One row a patient, or an episode in a study of every episode.
CREATE OR REPLACE TABLE members AS
SELECT *
FROM eligibility
WHERE leaves_at IS NULL;
