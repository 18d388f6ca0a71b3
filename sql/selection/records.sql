-- Each diagnosis and DRG on the stays and ER visits of a patient with an index stay, and where it stands to that stay.
-- One row for each index stay and each code on a record.
CREATE OR REPLACE TABLE records AS
WITH visits AS (
    SELECT
        index_id,
        admission_date AS record_date,
        drg,
        principal,
        diagnoses,
        in_history,
        in_index
    FROM placed_stays
    UNION ALL
    SELECT
        index_stays.index_id,
        er_visits.visit_date AS record_date,
        er_visits.drg,
        er_visits.principal,
        er_visits.diagnoses,
        getvariable('history_includes_er')
        AND er_visits.visit_date >= index_stays.history_from
        AND er_visits.visit_date < index_stays.index_date AS in_history,
        FALSE AS in_index
    FROM er_visits
    INNER JOIN index_stays ON er_visits.patient_id = index_stays.patient_id
),

placed AS (
    SELECT
        index_stays.index_id,
        visits.drg,
        visits.principal,
        visits.diagnoses,
        visits.in_history,
        visits.in_index,
        visits.record_date BETWEEN getvariable('prior_from') AND getvariable('prior_to')
        AND visits.record_date < index_stays.index_date AS in_prior_window
    FROM visits
    INNER JOIN index_stays ON visits.index_id = index_stays.index_id
)

SELECT
    * EXCLUDE (drg, diagnoses),
    'diagnosis' AS kind,
    unnest(diagnoses) AS code
FROM placed
UNION ALL
SELECT
    * EXCLUDE (drg, diagnoses),
    'drg' AS kind,
    unnest(drg) AS code
FROM placed;
