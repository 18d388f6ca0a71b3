-- Which entries of the code lists each distinct value of the extract matches, so that a code is compared only once.
-- An entry is an inclusive range on a code's first characters; a plain prefix is a range with equal ends.
-- One row for each value and entry.
CREATE OR REPLACE TABLE code_matches AS
SELECT DISTINCT
    vocabulary.system,
    vocabulary.value,
    code_lists.role,
    code_lists.list,
    code_lists.condition,
    code_lists.weight,
    code_lists.yields_to,
    code_lists.entry,
    CASE WHEN vocabulary.system IN ('drg', 'atc') THEN vocabulary.system ELSE 'diagnosis' END AS kind
FROM vocabulary
INNER JOIN code_lists ON vocabulary.system = code_lists.system
WHERE
    CASE
        -- A DRG is a whole value. An entry that names no grouper matches under any.
        WHEN vocabulary.system = 'drg'
            THEN code_lists.low IN (vocabulary.code, split_part(vocabulary.code, ':', 2))
        ELSE
            strlen(vocabulary.code) >= strlen(code_lists.low)
            AND left(vocabulary.code, strlen(code_lists.low)) BETWEEN code_lists.low AND code_lists.high
            -- A range counts in digits. C7A, of the US edition, sorts between C77 and C80 but is not among them.
            AND (
                code_lists.low = code_lists.high OR vocabulary.system <> 'icd10'
                OR regexp_full_match(left(vocabulary.code, strlen(code_lists.low)), '.[0-9]+')
            )
    END;
