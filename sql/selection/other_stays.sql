-- What a patient's other stays say about the index stay: a transfer, or a later infection.
-- One row a patient with an index stay.
CREATE OR REPLACE TABLE other_stays AS
SELECT
    index_stays.patient_id,
    bool_or(
        stays.hospital_id <> index_stays.hospital_id
        AND stays.admission_date <= index_stays.end_date + getvariable('transfer_gap_days')
        AND stays.end_date >= index_stays.index_date - getvariable('transfer_gap_days')
    ) AS adjoins_other_hospital,
    bool_or(
        stays.matches
        AND stays.admission_date >= index_stays.index_date + getvariable('reinfection_days')
        AND stays.admission_date <= getvariable('data_through')
    ) AS reinfected
FROM index_stays
INNER JOIN stays ON index_stays.patient_id = stays.patient_id
GROUP BY index_stays.patient_id;
