-- The index stays: each patient's first charged stay inside the window, or else the first of each of their episodes.
-- Every episode is judged before the window is applied, so that a year has the same ones inside a longer study.
-- One row an index stay inside the window. Later tables know it by `index_id`.
CREATE OR REPLACE TABLE index_stays AS
WITH RECURSIVE firsts AS (
    SELECT *
    FROM charged_stays
    WHERE getvariable('every_episode') OR index_date BETWEEN getvariable('index_from') AND getvariable('index_to')
    -- In a study that excludes transfers, ids alone decide between two stays of one day.
    QUALIFY
        row_number() OVER (
            PARTITION BY patient_id, CASE WHEN getvariable('every_episode') THEN episode_id END
            ORDER BY
                matching_date, CASE WHEN getvariable('transfers') = 'keep' THEN matching_order END,
                try_cast(matching_id AS HUGEINT), matching_id
        ) = 1
),

-- One death must not count twice, so each of these begins after the follow-up of the one before it has ended.
apart AS (
    SELECT
        patient_id,
        min(index_date) AS index_date
    FROM firsts
    GROUP BY patient_id
    UNION ALL
    SELECT
        firsts.patient_id,
        min(firsts.index_date) AS index_date
    FROM apart
    INNER JOIN firsts ON apart.patient_id = firsts.patient_id
    WHERE firsts.index_date - apart.index_date > getvariable('follow_up_days')
    GROUP BY firsts.patient_id
)

SELECT
    firsts.*,
    firsts.episode_id AS index_id,
    apart.index_date IS NULL AS in_earlier_follow_up
FROM firsts
LEFT JOIN apart ON firsts.patient_id = apart.patient_id AND firsts.index_date = apart.index_date
WHERE firsts.index_date BETWEEN getvariable('index_from') AND getvariable('index_to');
