"""From a file to the bytes of its table: plain, gzipped, in a ZIP archive, or in a workbook."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from analytic.core.errors import InputError
from analytic.core.files import read_bytes

_ZIP, _GZIP, _OLD_WORKBOOK = (b"PK\x03\x04", b"PK\x05\x06"), b"\x1f\x8b", b"\xd0\xcf\x11\xe0"
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".geojson", ".gz")
_NOTES = ("readme", "license", "licence")
_DAMAGE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError, ValueError)


def unpacked(path: Path, max_bytes: int) -> tuple[bytes, bool]:
    """The content, and whether it is a workbook. Sizes are checked before anything is unpacked."""
    content = read_bytes(path, max_bytes)
    try:
        # An archive may hold a workbook or a gzipped table, and no deeper nest.
        for _ in range(3):
            if content.startswith(_OLD_WORKBOOK):
                raise InputError(
                    f"{path}: this is an Excel workbook of the old kind (.xls), or one with a "
                    "password. Save it as .xlsx or CSV."
                )
            if content.startswith(_GZIP):
                # The stated size, in its last bytes, may be that of a last part alone.
                _check_size(path, int.from_bytes(content[-4:], "little"), max_bytes, "may unpack")
                content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(max_bytes + 1)
                _check_size(path, len(content), max_bytes)
            elif content.startswith(_ZIP):
                with zipfile.ZipFile(io.BytesIO(content)) as archive:
                    if "[Content_Types].xml" in archive.namelist():
                        _check_size(path, sum(e.file_size for e in archive.infolist()), max_bytes)
                        return content, True
                    entry = _only_table(path, archive)
                    _check_size(path, entry.file_size, max_bytes)
                    with archive.open(entry) as file:
                        content = file.read(max_bytes)
            else:
                return content, False
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path}: this workbook or archive cannot be unpacked: {error}.") from None
    raise InputError(f"{path}: it is an archive within archives. Unpack it first.")


def _check_size(path: Path, size: int, max_bytes: int, verb: str = "unpacks") -> None:
    if size > max_bytes:
        advice = "" if verb == "unpacks" else " Or it was cut short, and cannot be unpacked."
        raise InputError(
            f"{path}: {verb} to more than the limit of {max_bytes / 1e6:g} MB.{advice}"
        )


def _only_table(path: Path, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    if "content.xml" in archive.namelist():
        raise InputError(f"{path}: this is an OpenDocument spreadsheet. Save it as .xlsx or CSV.")
    files = {PurePosixPath(own.filename): own for own in archive.infolist() if not own.is_dir()}
    names = [
        own for own in files if not any(part.startswith((".", "__MACOSX")) for part in own.parts)
    ]
    data = [own for own in names if not own.name.lower().startswith(_NOTES)]
    tables = [own for own in data if own.suffix.lower() in _TABLE_SUFFIXES] or data
    if len(tables) != 1:
        listed = "".join(
            f"{',' if n else ':'} {own.name[:60]!r}" for n, own in enumerate(tables[:8])
        )
        raise InputError(
            f"{path}: the archive holds {len(tables)} tables{listed}. Unpack the one to read."
        )
    return files[tables[0]]
