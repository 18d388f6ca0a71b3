-- The rule by which each patient leaves the cohort, or NULL for those who stay.
-- One row for each index stay of a candidate, and one for a candidate who has none.
CREATE OR REPLACE TABLE eligibility AS
WITH described AS (
    SELECT
        candidates.*,
        index_stays.index_id,
        index_stays.index_date,
        index_stays.history_from,
        index_stays.transfer,
        index_stays.transferred_in,
        index_stays.episode_id,
        index_stays.in_earlier_follow_up,
        discharges.discharge_date,
        discharges.against_advice,
        discharges.ended_in_death,
        discharges.transfer_lost,
        discharges.began_elsewhere,
        discharges.return_date,
        discharges.return_planned,
        other_stays.adjoins_other_hospital,
        other_stays.reinfected,
        exclusions.exclusion,
        -- A readmission is charged to the stay that sent the patient home.
        coalesce(discharges.admission_id, index_stays.admission_id) AS admission_id,
        coalesce(discharges.hospital_id, index_stays.hospital_id) AS hospital_id,
        -- Completed years. Someone born on 29 February is a year older on 1 March.
        coalesce(
            stays.age,
            (
                cast(strftime(index_stays.index_date, '%Y%m%d') AS INTEGER)
                - cast(strftime(candidates.birth_date, '%Y%m%d') AS INTEGER)
            ) // 10000
        ) AS years
    FROM candidates
    LEFT JOIN index_stays ON candidates.patient_id = index_stays.patient_id
    LEFT JOIN stays ON index_stays.admission_id = stays.admission_id
    LEFT JOIN other_stays ON index_stays.index_id = other_stays.index_id
    LEFT JOIN exclusions ON index_stays.index_id = exclusions.index_id
    LEFT JOIN discharges ON index_stays.index_id = discharges.index_id
),

judged AS (
    SELECT
        *,
        CASE WHEN years >= 200 THEN coalesce(getvariable('masked_age'), years) ELSE years END AS age,
        CASE
            WHEN index_date IS NULL THEN 'index'
            WHEN getvariable('has_prior') AND prior_date >= index_date THEN 'prior_first'
            WHEN
                sex IS NULL OR years IS NULL OR birth_date > index_date
                OR death_date < index_date OR exit_date < index_date
                THEN 'consistent'
            WHEN getvariable('residents_only') AND NOT in_registry THEN 'resident'
            WHEN age < getvariable('min_age') THEN 'old_enough'
            WHEN exclusion IS NOT NULL THEN exclusion
            WHEN getvariable('transfers') = 'exclude' AND (transfer OR adjoins_other_hospital) THEN 'not_transferred'
            WHEN transferred_in AND NOT getvariable('of_readmission') THEN 'not_transferred_in'
            WHEN reinfected THEN 'single_infection'
            WHEN NOT getvariable('of_readmission') THEN CASE WHEN in_earlier_follow_up THEN 'not_already_followed' END
            WHEN discharge_date IS NULL OR discharge_date >= getvariable('data_through') THEN 'discharged'
            -- A registry may date a death in hospital a day or two after the stay's end.
            WHEN ended_in_death OR death_date <= discharge_date THEN 'discharged_alive'
            WHEN exit_date <= discharge_date THEN 'followed_after_discharge'
            WHEN against_advice THEN 'not_against_advice'
            WHEN transfer_lost THEN 'no_lost_transfer'
        END AS reason
    FROM described
)

SELECT
    * EXCLUDE (reason),
    CASE
        WHEN reason IS NOT NULL THEN reason
        WHEN count(*) OVER (PARTITION BY hospital_id, reason) < getvariable('min_hospital_patients')
            THEN 'large_hospital'
    END AS leaves_at
FROM judged;
