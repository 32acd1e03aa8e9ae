"""Writes the tables of docs/scenario-keys.md from the schema: `make scenario-keys`.

They are committed, so that the page can be read in the repository.
"""

import json
import re
from pathlib import Path

from analytic.network.scenario import schema

PAGE = Path(__file__).parents[1] / "scenario-keys.md"


def filled(page: str) -> str:
    """With a fresh table under each comment such as `<!-- keys of Radio -->`."""
    return re.sub(
        r"(<!-- keys of (\w+) -->\n)(?:\n(?:\|.*\n)+)?",
        lambda match: f"{match[1]}\n{_table(match[2])}",
        page,
    )


def _table(name: str) -> str:
    rows = [["key", "unit", "default", "meaning", "source"], ["---"] * 5]
    for key, field in getattr(schema, name).model_fields.items():
        if not field.description:
            raise ValueError(f"The scenario key {key} of {name} needs a description.")
        notes = field.json_schema_extra
        if field.is_required():
            default = "**required**"
        elif notes["unset"] or field.default in (None, ()):
            default = notes["unset"] or "none"
        else:
            default = f"`{json.dumps(field.default).removesuffix('.0')}`"
        about = [notes["unit"], default, field.description, notes["source"]]
        if rows[-1][1:] == about:
            rows[-1][0] += f", `{key}`"
        else:
            rows.append([f"`{key}`", *about])
    return "".join(f"| {' | '.join(cells)} |\n" for cells in rows)


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text("utf-8")), "utf-8")
