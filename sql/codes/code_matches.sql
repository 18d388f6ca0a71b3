-- Which entries of the code lists each distinct value of the extract matches, so that a code is compared only once.
-- An entry is an inclusive range on a code's first characters; a plain prefix is a range with equal ends. It may
-- also rule out longer codes, or some seventh characters. A code that has no seventh character passes that rule.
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
            AND (NOT code_lists.exact OR strlen(vocabulary.code) = strlen(code_lists.low))
            AND (
                code_lists.seventh IS NULL OR strlen(vocabulary.code) < 7
                OR contains(code_lists.seventh, substr(vocabulary.code, 7, 1))
            )
            -- A range between digits counts in digits. C7A, of the US edition, sorts into C77-C80 but is not in it.
            AND (
                vocabulary.system <> 'icd10'
                OR NOT regexp_full_match(code_lists.low || code_lists.high, '[A-Z][0-9]+[A-Z][0-9]+')
                OR regexp_full_match(left(vocabulary.code, strlen(code_lists.low)), '.[0-9]+')
            )
    END;
