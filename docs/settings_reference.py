"""Write the tables of reference/settings.md from the settings' declarations. `make docs` runs this."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from frailmix.flows.study.study_file import keys_of, sections

PAGE = Path(__file__).parent / "reference" / "settings.md"


def rows(section: str) -> Iterator[str]:
    for key, field in keys_of(section).items():
        default = ""
        if field.is_required():
            default = "required"
        elif field.default not in (None, (), {}):
            as_toml = re.sub(r'^"(\d{4}-.*)"$', r"\1", json.dumps(field.default, default=str))
            default = f"`{as_toml}`"
        yield f"| `{key}` | {default} | {field.description} |\n"


def with_tables(page: str) -> str:
    """Replace the rows of the table of keys under each section's heading, and keep the text around them."""
    for section in sections():
        table = re.search(rf"\n## {section}\n(?s:.*?)\| Key \| Default \| Meaning \|\n.*\n((?:\|.*\n)*)", page)
        if table is None:
            raise SystemExit(f"{PAGE} needs the heading '## {section}', with the head of a table under it.")
        page = page[: table.start(1)] + "".join(rows(section)) + page[table.end(1) :]
    return page


if __name__ == "__main__":
    PAGE.write_text(with_tables(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
