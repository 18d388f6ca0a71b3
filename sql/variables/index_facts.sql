-- Facts about each index stay, by which one hospital's records can be compared with another's.
-- One row an index stay of the cohort.
CREATE OR REPLACE TABLE index_facts AS
WITH coded AS (
    SELECT
        stays.index_id,
        stays.principal,
        unnest(stays.diagnoses) AS code
    FROM placed_stays AS stays
    SEMI JOIN index_stays ON stays.index_id = index_stays.index_id AND stays.admission_id = index_stays.matching_id
),

secondary AS (
    SELECT
        coded.index_id,
        count(DISTINCT coded.code) AS diagnoses
    FROM coded
    SEMI JOIN vocabulary ON coded.code = vocabulary.value AND vocabulary.system IN ('icd9cm', 'icd10')
    WHERE NOT coalesce(list_contains(coded.principal, coded.code), FALSE)
    GROUP BY coded.index_id
),

histories AS (
    SELECT
        index_id,
        bool_or(in_history) AS has_history
    FROM placed_stays
    GROUP BY index_id
),

onward AS (
    SELECT
        index_stays.index_id,
        arg_min(later.hospital_id, later.stay_order) AS hospital_id
    FROM index_stays
    INNER JOIN episode_stays AS later ON index_stays.episode_id = later.episode_id
    WHERE later.stay_order > index_stays.stay_order AND later.hospital_id <> index_stays.hospital_id
    GROUP BY index_stays.index_id
)

SELECT
    members.index_id,
    members.patient_id,
    members.admission_id,
    coalesce(secondary.diagnoses, 0) AS secondary_diagnoses,
    cast(NOT histories.has_history AS BIGINT) AS no_history,
    onward.hospital_id AS transferred_to,
    cast(onward.hospital_id IS NOT NULL OR members.transfer AS BIGINT) AS transferred_out,
    cast(members.began_elsewhere AS BIGINT) AS transferred_in,
    episodes.end_date - members.index_date AS length_of_stay,
    cast(cohort.left_early OR members.in_registry IS FALSE AS BIGINT) AS not_followed,
    cast(cohort.returned AND cohort.return_planned IS TRUE AS BIGINT) AS planned_return
FROM members
INNER JOIN cohort ON members.index_id = cohort.index_id
INNER JOIN episodes ON members.episode_id = episodes.episode_id
INNER JOIN histories ON members.index_id = histories.index_id
LEFT JOIN secondary ON members.index_id = secondary.index_id
LEFT JOIN onward ON members.index_id = onward.index_id;
