"""Write files whole or not at all."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from analytic.errors import InputError


@contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """Write beside `path`, then rename. If anything fails, what was at `path` stays."""
    draft = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def write_whole(path: Path, content: bytes | str) -> None:
    with whole_file(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def check_output(path: Path, force: bool, folder: bool = False) -> None:
    """Refuse, before any work is done, an output that would be lost or would replace another."""
    try:
        if path.exists() and path.is_dir() != folder:
            raise InputError(f"{path}: is not a {'folder' if folder else 'file'}.")
        if not force and path.exists() and (not folder or any(path.iterdir())):
            raise InputError(f"{path}: exists already. Choose another, or replace it with --force.")
        home = next(p for p in (path.absolute() / "_").parents[not folder :] if p.exists())
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}.") from None
    if not (home.is_dir() and os.access(home, os.W_OK)):
        raise InputError(f"{path}: cannot be written: {home} is no folder that you may write to.")


def file_name(text: str) -> str:
    """A user's text as one harmless component of a path."""
    return re.sub(r"[^\w-]+", "_", text).strip("_-")[:48] or "scenario"
