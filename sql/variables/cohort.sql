-- The cohort: follow-up, and the conditions found, each named after its list. The clock of a death starts at admission,
-- and that of a readmission at the end of the episode.
-- One row an index stay that passes every step.
CREATE OR REPLACE TABLE cohort AS
WITH conditions AS (
    SELECT
        index_id,
        list(DISTINCT list || '_' || condition) AS found
    FROM findings
    GROUP BY index_id
),

followed AS (
    SELECT
        *,
        coalesce(discharge_date, index_date) AS start_date,
        least(exit_date, getvariable('data_through')) AS last_observed,
        -- A return or a death, whichever comes first. On the same day, the return does.
        least(return_date, death_date) AS first_date,
        coalesce(return_date = first_date, FALSE) AS is_return,
        coalesce(first_date <= least(start_date + getvariable('last_counted_day'), getvariable('data_through')), FALSE)
            AS recorded,
        recorded AND first_date <= last_observed AS counted,
        NOT counted
        AND coalesce(exit_date < least(start_date + getvariable('follow_up_days'), getvariable('data_through')), FALSE)
            AS left_early
    FROM members
)

SELECT
    followed.index_id,
    followed.patient_id,
    followed.hospital_id AS hospital,
    followed.index_date,
    followed.discharge_date,
    -- Day 0 counts as 1, since a hazard needs a positive time.
    greatest(
        CASE
            WHEN followed.counted THEN followed.first_date - followed.start_date
            ELSE least(followed.last_observed - followed.start_date, getvariable('follow_up_days'))
        END,
        1
    ) AS follow_up,
    followed.recorded AND NOT followed.is_return AS death_recorded,
    followed.counted AND followed.is_return AS returned,
    followed.return_planned,
    followed.left_early,
    cast(
        CASE
            WHEN NOT followed.counted THEN 0
            WHEN followed.is_return THEN CASE WHEN followed.return_planned THEN 0 ELSE 1 END
            WHEN getvariable('of_readmission') THEN 2
            ELSE 1
        END AS BIGINT
    ) AS status,
    cast(followed.age AS BIGINT) AS age,
    followed.sex,
    coalesce(conditions.found, []) AS found
FROM followed
LEFT JOIN conditions ON followed.index_id = conditions.index_id;
