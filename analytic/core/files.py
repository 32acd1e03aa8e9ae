"""Read files within a limit, write them whole or not at all, and keep what is costly to read."""

import codecs
import csv
import io
import itertools
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath
from typing import BinaryIO

from platformdirs import user_cache_path

from analytic.core.errors import InputError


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


# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """The file's content, or an `InputError` that names the file and the cause."""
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


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text, with Unix line ends, plain spaces and no byte-order mark."""
    content = read_bytes(path, max_bytes)
    return decoded(path, content, marked_encoding(content), "Save the file as UTF-8.")


def decoded(path: Path, content: bytes, encoding: str, advice: str) -> str:
    try:
        return tidy(content.decode(encoding))
    except UnicodeError as error:
        line = content[: getattr(error, "start", 0)].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}: this is not {encoding.upper()} text. {advice}"
        ) from None


def tidy(text: str) -> str:
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\u00a0", " ")


def marked_encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # Our files begin with an ASCII character, so a zero byte there shows unmarked UTF-16.
    if content[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if content[:1] == b"\0" else "utf-8"


def check_plot_name(path: Path) -> None:
    suffixes = (".png", ".svg", ".pdf")
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: a plot's name must end in {', '.join(suffixes)}.")


def checked_plot(name: str | os.PathLike[str], force: bool) -> Path:
    """The path of a plot that may be written."""
    path = Path(name).expanduser()
    check_plot_name(path)
    check_output(path, force)
    return path


# Spreadsheets trim blanks, invisible ones too, and some take the full-width signs for plain ones.
_FORMULA = re.compile(r"[\s\0\u200b-\u200f\u2060\ufeff]*[-=+@\uff0d\uff1d\uff0b\uff20]")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8 with a byte-order mark, without which Excel misreads names."""
    with whole_file(path) as file:
        text = io.TextIOWrapper(file, "utf-8-sig", newline="")
        writer = csv.writer(text)
        for row in itertools.chain([header], rows):
            writer.writerow(
                [as_inert_text(str(c)) if isinstance(c, (str, PurePath)) else c for c in row]
            )
        text.detach()


def as_inert_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def cache_folder() -> Path:
    return Path(os.environ.get("RANSLICE_CACHE") or user_cache_path("ranslice-gym"))
