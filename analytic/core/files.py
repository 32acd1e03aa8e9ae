"""Read files within a limit, and write them whole or not at all."""

import csv
import hashlib
import io
import itertools
import json
import math
import os
import re
import secrets
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path, PurePath
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike
from platformdirs import user_cache_path

from analytic.core.errors import InputError

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")
# What zipfile, numpy and json raise for a damaged file.
_DAMAGE = (OSError, ValueError, LookupError, TypeError, EOFError, RuntimeError, MemoryError)
# Spreadsheets trim blanks, invisible ones too, and some take the full-width signs for plain ones.
_FORMULA = re.compile(r"[\s\0\u200b-\u200f\u2060\ufeff]*[-=+@\uff0d\uff1d\uff0b\uff20]")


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
        parent = path.absolute() if folder else path.absolute().parent
        home = next(above for above in (parent, *parent.parents) if above.exists())
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}.") from None
    if not (home.is_dir() and os.access(home, os.W_OK)):
        raise InputError(f"{path}: cannot be written: {home} is no folder that you may write to.")


def file_name(text: str) -> str:
    """A user's text as one harmless component of a path."""
    return re.sub(r"[^\w-]+", "_", text).strip("_-")[:48] or "scenario"


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(content) > max_bytes:
        raise InputError(f"{path}: the file is larger than the limit of {max_bytes / 1e6:g} MB.")
    return content


@contextmanager
def npz_arrays(path: Path, max_bytes: float, kind: str) -> Iterator[Mapping[str, np.ndarray]]:
    """The arrays of a file of this `kind`. Damage that shows within is an `InputError` too."""
    try:
        with path.open("rb") as file:
            if sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()) > max_bytes:
                raise InputError(f"{path}: it unpacks to over {max_bytes / 1e6:g} MB, the limit.")
            yield np.lib.npyio.NpzFile(file, allow_pickle=False)
    except InputError:
        raise
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: not a whole {kind}: {error}.") from None


def read_text(path: Path, max_bytes: int) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32."""
    content = read_bytes(path, max_bytes)
    return decoded(path, content, json.detect_encoding(content), "Save the file as UTF-8.")


def decoded(path: Path, content: bytes, encoding: str, advice: str, errors: str = "strict") -> str:
    """Text with Unix line ends, plain spaces and no byte-order mark."""
    try:
        text = content.decode(encoding, errors).lstrip("\ufeff").rstrip("\x1a")
    except UnicodeError as error:
        line = content[: getattr(error, "start", 0)].count(b"\n") + 1
        name = encoding.upper().removesuffix("-SIG")
        raise InputError(f"{path}, line {line}: this is not {name} text. {advice}") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\u00a0", " ")


def checked_plot(name: str | os.PathLike[str], force: bool) -> Path:
    path = Path(name).expanduser()
    if path.suffix.lower() not in _PLOT_SUFFIXES:
        raise InputError(f"{path}: a plot's name must end in {', '.join(_PLOT_SUFFIXES)}.")
    check_output(path, force)
    return path


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8 with a byte-order mark, without which Excel misreads names."""
    with whole_file(path) as file:
        text = io.TextIOWrapper(file, "utf-8-sig", newline="")
        writer = csv.writer(text)
        for row in itertools.chain([header], rows):
            cells = (as_inert_text(str(c)) if isinstance(c, str | PurePath) else c for c in row)
            writer.writerow(cells)
        text.detach()


def as_inert_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def cached_arrays(
    kind: str, key: object, build: Callable[[], Iterable[ArrayLike]], most_files: int
) -> list[np.ndarray]:
    """A damaged entry is built again, and a cache that cannot be written is done without.

    Args:
        key: All that decides the arrays, in JSON's types.
        most_files: Of this kind. The oldest go first.
    """
    digest = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:32]
    folder = Path(os.environ.get("RANSLICE_CACHE") or user_cache_path("ranslice-gym"))
    path = folder / f"{kind}-{digest}.npz"
    with suppress(InputError), npz_arrays(path, math.inf, kind) as stored:
        return [stored[f"arr_{number}"] for number in range(stored[digest])]
    arrays = list(map(np.asarray, build()))
    with suppress(InputError, OSError):
        with whole_file(path) as file:
            np.savez(file, *arrays, **dict[str, Any]({digest: len(arrays)}))
        by_age = sorted(folder.glob(f"{kind}-*.npz"), key=lambda old: old.stat().st_mtime)
        for old in by_age[:-most_files]:
            old.unlink()
    return arrays


@cache
def source_digest(*paths: Path) -> str:
    """What is cached is valid only for the code that made it."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
