-- The cohort: follow-up, the comorbidity score, and the list of other conditions found.
-- One row a patient.
CREATE OR REPLACE TABLE cohort AS
WITH conditions AS (
    -- A condition counts once, however many of its codes were found.
    SELECT DISTINCT
        patient_id,
        list,
        condition,
        weight
    FROM findings
),

scored AS (
    SELECT
        patient_id,
        sum(weight) FILTER (WHERE list = 'mcs') AS mcs,
        list(condition) FILTER (WHERE list = 'conditions') AS conditions
    FROM conditions
    GROUP BY patient_id
),

followed AS (
    SELECT
        *,
        death_date - index_date AS days_to_death,
        least(exit_date, getvariable('data_through')) - index_date AS days_observed,
        coalesce(days_to_death < getvariable('follow_up_days') AND death_date <= getvariable('data_through'), FALSE)
            AS death_recorded,
        death_recorded AND days_to_death <= days_observed AS died
    FROM members
)

SELECT
    followed.patient_id,
    followed.hospital_id AS hospital,
    followed.index_date,
    -- Day 0 counts as 1, since a hazard needs a positive time.
    greatest(
        CASE
            WHEN followed.died THEN followed.days_to_death
            ELSE least(followed.days_observed, getvariable('follow_up_days'))
        END,
        1
    ) AS follow_up,
    followed.death_recorded,
    cast(followed.died AS BIGINT) AS status,
    cast(followed.age AS BIGINT) AS age,
    followed.sex,
    cast(coalesce(scored.mcs, 0) AS BIGINT) AS mcs,
    coalesce(scored.conditions, []) AS conditions
FROM followed
LEFT JOIN scored ON followed.patient_id = scored.patient_id;
