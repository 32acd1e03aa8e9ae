"""The references that are made from the code: the commands and the Python API.

A page asks for one with a comment, `<!-- reference: commands -->`.
"""

import html
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import griffe
import typer
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from ranslice_cli.main import app

MODULES = (
    "policies",
    "policies.suite",
    "analytic",
    "ranslice_gym",
    "ranslice_gym.sb3",
    "ranslice_gym.multi_agent",
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for module in MODULES:
        files.append(File.generated(config, f"api/{module}.md", content=f"::: {module}\n"))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    # Set here, since front matter would show in the repository.
    if page.file.src_uri == "glossary.md":
        page.meta["search"] = {"boost": 3}
    makers: dict[str, Any] = {"commands": _commands, "names": _names}
    return re.sub(
        r"<!-- reference: (\w+)(.*?)-->",
        lambda match: makers[match[1]](*match[2].split()),
        markdown,
    )


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _commands() -> str:
    root = typer.main.get_command(app)
    return "\n\n".join(_sections(root.context_class(root, info_name="ranslice")))


def _sections(context: Any) -> Iterator[str]:
    command = context.command
    if hasattr(command, "commands"):
        for name, child in command.commands.items():
            yield from _sections(child.context_class(child, context, name))
        return
    usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
    records = filter(None, (parameter.get_help_record(context) for parameter in command.params))
    rows = [[f"`{name}`", html.escape(text).replace("|", "&#124;")] for name, text in records]
    yield f"## {context.command_path}\n\n{command.help}\n\n```text\n{usage}\n```"
    yield _table(["argument", "meaning"], rows)


def _names() -> str:
    """Read from the source, since importing would load torch."""
    loader, sections = griffe.GriffeLoader(), []
    for package in {module.partition(".")[0] for module in MODULES}:
        loader.load(package)
    for path in MODULES:
        module = loader.modules_collection[path]
        rows = [
            [f"[`{name}`](api/{path}.md#{path}.{name})", _summary(module[name])]
            for name in sorted(module.exports, key=lambda name: (name[0].isupper(), name))
        ]
        sections.append(f"## {path}\n\n{_summary(module)}\n\n{_table(['name', 'purpose'], rows)}")
    return "\n\n".join(sections)


def _summary(member: griffe.Object) -> str:
    text = member.docstring.value if member.docstring else ""
    return text.split("\n\n")[0].replace("\n", " ")
