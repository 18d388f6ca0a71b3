-- The matching stays that no matching stay precedes within the washout, each with the stay at which it is counted. That
-- is itself, or else the stay in another hospital with which its episode began at most two days before.
-- One row a matching stay that could be an index stay.
CREATE OR REPLACE TABLE charged_stays AS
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
    traced.stay_order AS matching_order,
    traced.transferred_in,
    cast(charged.admission_date - to_years(getvariable('history_years')) AS DATE) AS history_from
FROM traced
INNER JOIN episode_stays AS charged
    ON
        charged.stay_order = CASE
            WHEN traced.began_elsewhere AND NOT traced.transferred_in THEN traced.episode_id
            ELSE traced.stay_order
        END;
