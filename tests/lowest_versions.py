"""Print pyproject.toml's lower bounds as pins, for `make test-lowest`, which chooses torch."""

import re
import sys
import tomllib
from pathlib import Path

CONTRIBUTORS_EXTRAS = ("dev", "docs", "test")

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
users_extras = [needs for name, needs in extras.items() if name not in CONTRIBUTORS_EXTRAS]
for needs in (project["dependencies"], *users_extras):
    for need in needs:
        if not (bound := re.match(r"([\w.-]+)[^>]*>=\s*([\w.]+)", need)):
            sys.exit(f'pyproject.toml: "{need}" has no lower bound. Give it one with >=.')
        if bound[1] != "torch":
            print(f"{bound[1]}=={bound[2]}")
