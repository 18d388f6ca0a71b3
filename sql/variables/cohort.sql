-- The cohort: follow-up, and the conditions found, each named after its list.
-- One row a patient.
CREATE OR REPLACE TABLE cohort AS
WITH conditions AS (
    SELECT
        patient_id,
        list(DISTINCT list || '_' || condition) AS found
    FROM findings
    GROUP BY patient_id
),

followed AS (
    SELECT
        *,
        death_date - index_date AS days_to_death,
        least(exit_date, getvariable('data_through')) - index_date AS days_observed,
        coalesce(days_to_death <= getvariable('last_counted_day') AND death_date <= getvariable('data_through'), FALSE)
            AS death_recorded,
        death_recorded AND days_to_death <= days_observed AS died,
        NOT died
        AND coalesce(exit_date < least(index_date + getvariable('follow_up_days'), getvariable('data_through')), FALSE)
            AS left_early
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
    followed.left_early,
    cast(followed.died AS BIGINT) AS status,
    cast(followed.age AS BIGINT) AS age,
    followed.sex,
    coalesce(conditions.found, []) AS found
FROM followed
LEFT JOIN conditions ON followed.patient_id = conditions.patient_id;
