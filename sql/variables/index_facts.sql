-- Facts about each index stay, by which one hospital's records can be compared with another's.
-- One row a patient of the cohort.
CREATE OR REPLACE TABLE index_facts AS
WITH coded AS (
    SELECT
        stays.patient_id,
        stays.principal,
        unnest(stays.diagnoses) AS code
    FROM placed_stays AS stays
    SEMI JOIN index_stays ON stays.admission_id = index_stays.matching_id
),

secondary AS (
    SELECT
        coded.patient_id,
        count(DISTINCT coded.code) AS diagnoses
    FROM coded
    SEMI JOIN vocabulary ON coded.code = vocabulary.value AND vocabulary.system IN ('icd9cm', 'icd10')
    WHERE NOT coalesce(list_contains(coded.principal, coded.code), FALSE)
    GROUP BY coded.patient_id
),

histories AS (
    SELECT
        patient_id,
        bool_or(in_history) AS has_history
    FROM placed_stays
    GROUP BY patient_id
),

onward AS (
    SELECT
        index_stays.patient_id,
        arg_min(later.hospital_id, later.stay_order) AS hospital_id
    FROM index_stays
    INNER JOIN episode_stays AS later ON index_stays.episode_id = later.episode_id
    WHERE later.stay_order > index_stays.stay_order AND later.hospital_id <> index_stays.hospital_id
    GROUP BY index_stays.patient_id
)

SELECT
    members.patient_id,
    members.admission_id,
    coalesce(secondary.diagnoses, 0) AS secondary_diagnoses,
    cast(NOT histories.has_history AS BIGINT) AS no_history,
    onward.hospital_id AS transferred_to,
    cast(onward.hospital_id IS NOT NULL OR members.transfer AS BIGINT) AS transferred_out,
    episodes.end_date - members.index_date AS length_of_stay,
    cast(cohort.left_early OR members.in_registry IS FALSE AS BIGINT) AS not_followed
FROM members
INNER JOIN cohort ON members.patient_id = cohort.patient_id
INNER JOIN episodes ON members.episode_id = episodes.episode_id
INNER JOIN histories ON members.patient_id = histories.patient_id
LEFT JOIN secondary ON members.patient_id = secondary.patient_id
LEFT JOIN onward ON members.patient_id = onward.patient_id;
