-- What a patient's other acute stays say about the index stay: a transfer, a later infection, or a doubtful order.
-- One row an index stay.
CREATE OR REPLACE TABLE other_stays AS
SELECT
    index_stays.index_id,
    bool_or(
        stays.hospital_id <> index_stays.hospital_id
        AND stays.admission_date <= index_stays.end_date + getvariable('transfer_gap_days')
        AND stays.end_date >= index_stays.index_date - getvariable('transfer_gap_days')
    ) AS adjoins_other_hospital,
    bool_or(
        stays.matches
        AND NOT stays.in_episode
        AND stays.admission_date >= index_stays.index_date + getvariable('reinfection_days')
        AND stays.admission_date <= getvariable('data_through')
    ) AS reinfected,
    bool_or(
        stays.hospital_id <> index_stays.hospital_id
        AND stays.admission_date = index_stays.index_date
        AND stays.discharge_date IS NOT DISTINCT FROM index_stays.discharge_date
        AND stays.transfer = index_stays.transfer
    ) AS tied
FROM index_stays
INNER JOIN placed_stays AS stays ON index_stays.index_id = stays.index_id
WHERE NOT stays.non_acute
GROUP BY index_stays.index_id;
