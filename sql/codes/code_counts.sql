-- How many of the cohort's patients each entry of the code lists matched, where its rule looks.
-- One row an entry.
CREATE OR REPLACE TABLE code_counts AS
SELECT
    code_lists.list,
    code_lists.condition,
    code_lists.weight,
    code_lists.system,
    code_lists.entry AS code,
    count(findings.index_id) AS patients,
    min(code_lists.rowid) AS entry_order
FROM code_lists
LEFT JOIN findings
    ON
        code_lists.list = findings.list AND code_lists.condition = findings.condition
        AND code_lists.system = findings.system AND code_lists.entry = findings.entry
GROUP BY code_lists.list, code_lists.condition, code_lists.weight, code_lists.system, code_lists.entry;
