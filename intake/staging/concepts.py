"""OMOP's vocabulary tables, where an extract has them."""

from collections.abc import Iterable

from ..database import Database, literal

_VOCABULARIES = {"icd9cm": "ICD9CM", "icd10": "ICD10(CM|GM|IM)?", "atc": "ATC"}


class Concepts:
    def __init__(self, db: Database, concepts: str | None = None, ancestors: str | None = None) -> None:
        """Take `concepts` and `ancestors` as SQL for those native tables, whose cells are text."""
        self.db, self.concepts = db, concepts
        rows = ancestors or "(SELECT '' AS ancestor_id, '' AS descendant_id WHERE false)"
        self.ancestors = f"(SELECT {_number('ancestor_id')} AS above, {_number('descendant_id')} AS below FROM {rows})"

    def descendants(self, ids: Iterable[str]) -> set[str]:
        listed = ", ".join([*(one for one in ids if one.isascii() and one.isdecimal()), "NULL"])
        return {str(row[0]) for row in self.db.rows(f"SELECT below FROM {self.ancestors} WHERE above IN ({listed})")}

    def codes(self, text: str, relation: str, system: str) -> dict[str, str]:
        """Find each concept's own code in the system, or else the most exact codes above it."""
        if self.concepts is None:
            return {}
        found = self.db.rows(
            f"""WITH ids AS (SELECT raw, {_number("raw")} AS id FROM (SELECT DISTINCT {text} AS raw FROM {relation})),
            linked AS (FROM ids UNION SELECT raw, above FROM ids JOIN {self.ancestors} ON id = below),
            coded AS (
                SELECT {_number("concept_id")} AS id, trim(code) AS code FROM {self.concepts}
                WHERE regexp_full_match(upper(trim(vocabulary)), {literal(_VOCABULARIES[system])}))
            SELECT raw, list(DISTINCT code) FROM linked JOIN coded USING (id) WHERE code <> '' GROUP BY raw"""
        )
        return {raw: ";".join(sorted(_most_exact(codes))) for raw, codes in found}


def _number(text: str) -> str:
    return f"TRY_CAST({text} AS BIGINT)"


def _most_exact(codes: list[str]) -> list[str]:
    return [code for code in codes if not any(other != code and other.startswith(code) for other in codes)]
