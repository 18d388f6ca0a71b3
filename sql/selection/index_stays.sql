-- The stay that is charged with each patient's outcome. It is the first matching stay that no matching stay precedes
-- within the washout, or else the stay in another hospital with which its episode began at most two days before.
-- One row a candidate who has one inside the window.
CREATE OR REPLACE TABLE index_stays AS
WITH matching AS (
    SELECT *
    FROM episode_stays
    WHERE matches
),

fresh AS (
    SELECT matching.*
    FROM matching
    ANTI JOIN matching AS earlier
        ON
            matching.patient_id = earlier.patient_id
            AND matching.admission_date - earlier.admission_date BETWEEN 1 AND getvariable('washout_days')
),

traced AS (
    SELECT
        fresh.*,
        getvariable('transfers') = 'keep' AND episodes.first_hospital_id <> fresh.hospital_id AS began_elsewhere,
        began_elsewhere AND fresh.admission_date - episodes.start_date > 2 AS transferred_in
    FROM fresh
    INNER JOIN episodes ON fresh.episode_id = episodes.episode_id
    WHERE fresh.admission_date <= getvariable('data_through')
)

SELECT
    charged.patient_id,
    charged.admission_id,
    charged.hospital_id,
    charged.admission_date AS index_date,
    charged.discharge_date,
    charged.end_date,
    charged.transfer,
    charged.episode_id,
    charged.stay_order,
    traced.admission_id AS matching_id,
    traced.admission_date AS matching_date,
    traced.transferred_in,
    cast(charged.admission_date - to_years(getvariable('history_years')) AS DATE) AS history_from
FROM traced
INNER JOIN episode_stays AS charged
    ON
        charged.stay_order = CASE
            WHEN traced.began_elsewhere AND NOT traced.transferred_in THEN traced.episode_id
            ELSE traced.stay_order
        END
WHERE charged.admission_date BETWEEN getvariable('index_from') AND getvariable('index_to')
-- In a study that excludes transfers, ids alone decide between two stays of one day.
QUALIFY
    row_number() OVER (
        PARTITION BY traced.patient_id
        ORDER BY
            traced.admission_date, CASE WHEN getvariable('transfers') = 'keep' THEN traced.stay_order END,
            try_cast(traced.admission_id AS HUGEINT), traced.admission_id
    ) = 1;
