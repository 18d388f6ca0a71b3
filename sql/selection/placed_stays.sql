-- Where each stay stands to each index stay of its patient. A study that keeps transfers reads the episode's stays
-- up to the matching stay's day as one index stay, so none of them is history.
-- One row for each index stay and each stay of its patient.
CREATE OR REPLACE TABLE placed_stays AS
SELECT
    stays.*,
    index_stays.index_id,
    stays.admission_id = index_stays.matching_id
    OR (getvariable('transfers') = 'keep' AND episode_stays.episode_id IS NOT DISTINCT FROM index_stays.episode_id)
        AS in_episode,
    in_episode AND stays.admission_date <= index_stays.matching_date AS in_index,
    NOT in_episode
    AND stays.admission_date >= index_stays.history_from
    AND stays.admission_date < index_stays.index_date AS in_history
FROM stays
INNER JOIN index_stays ON stays.patient_id = index_stays.patient_id
LEFT JOIN episode_stays ON stays.admission_id = episode_stays.admission_id;
