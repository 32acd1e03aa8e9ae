"""Files outside docs/ become pages, so that a link works both in the repository and on the site."""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_DOCS = Path(__file__).resolve().parents[1]
_ROOT = _DOCS.parent
_PAGES = {"index.md": _ROOT / "README.md", "contributing.md": _ROOT / "CONTRIBUTING.md"}
_PAGES["changelog.md"] = _ROOT / "CHANGELOG.md"
_LANGUAGES = {".py": "python", ".toml": "toml", ".yml": "yaml", ".cff": "yaml", ".ipynb": "json"}
_LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for uri, source in _PAGES.items():
        files.append(File.generated(config, uri, abs_src_path=str(source)))
    linked = {
        (source.parent / link).resolve()
        for source in (Path(file.abs_src_path or "") for file in files.documentation_pages())
        for link in _LINK.findall(source.read_text("utf-8"))
    }
    for path in sorted(linked):
        if path.is_file() and _uri(path).startswith("repository/"):
            files.append(File.generated(config, _uri(path), content=_listing(path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.abs_src_path is None:
        return markdown
    folder, here = Path(page.file.abs_src_path).parent, Path(page.file.src_uri).parent

    def on_site(link: re.Match[str]) -> str:
        return Path(os.path.relpath(_uri((folder / link[0]).resolve()), here)).as_posix()

    return _LINK.sub(on_site, markdown)


def _uri(path: Path) -> str:
    if path.is_relative_to(_DOCS):
        return path.relative_to(_DOCS).as_posix()
    uris = {source: uri for uri, source in _PAGES.items()}
    return uris.get(path) or f"repository/{path.relative_to(_ROOT).as_posix()}.md"


def _listing(path: Path) -> str:
    name, language = path.relative_to(_ROOT).as_posix(), _LANGUAGES.get(path.suffix, "text")
    # Only the examples are worth finding by a search.
    settings = "" if name.startswith("examples/") else "---\nsearch: {exclude: true}\n---\n\n"
    return f"{settings}# {name}\n\n````{language}\n{path.read_text('utf-8')}````\n"
