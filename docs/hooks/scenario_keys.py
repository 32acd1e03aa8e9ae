"""Writes the tables of docs/scenario-keys.md from the schema: `make scenario-keys`.

They are committed, so that the page can be read in the repository.
"""

import ast
import inspect
import json
import re
from collections import defaultdict
from itertools import pairwise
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


def _meanings(table: type) -> dict[str, str]:
    """The docstring under each key. Pydantic could read them too, but would at every import."""
    meanings = {}
    for line, below in pairwise(ast.parse(inspect.getsource(table)).body[0].body):
        match line, below:
            case ast.AnnAssign(ast.Name(key)), ast.Expr(ast.Constant(str(text))):
                meanings[key] = " ".join(text.split())
    return meanings


def _table(name: str) -> str:
    rows = [["key", "unit", "default", "meaning", "source"], ["---"] * 5]
    meanings = _meanings(table := getattr(schema, name))
    for key, field in table.model_fields.items():
        notes = defaultdict(str, field.json_schema_extra or {})
        if table is schema.Cell and key in schema.Radio.model_fields:
            meanings[key], notes["unset"] = "As in `[radio]`, for this cell.", "that of `[radio]`"
        if key not in meanings:
            raise ValueError(f"The scenario key {key} of {name} needs a docstring.")
        if field.is_required():
            default = "**required**"
        elif notes["unset"] or field.default in (None, ()):
            default = notes["unset"] or "none"
        else:
            default = f"`{json.dumps(field.default).removesuffix('.0')}`"
        about = [notes["unit"], default, meanings[key], notes["source"]]
        if rows[-1][1:] == about:
            rows[-1][0] += f", `{key}`"
        else:
            rows.append([f"`{key}`", *about])
    return "".join(f"| {' | '.join(cells)} |\n" for cells in rows)


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text("utf-8")), "utf-8")
