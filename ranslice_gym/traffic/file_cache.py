"""A file that resets name again and again is read once, unless it changes."""

import os
import time
from collections.abc import Callable, Hashable
from functools import lru_cache
from pathlib import Path
from typing import Any

from analytic.tables.reading import split_reading

# Two writes within one tick of a file system's clock leave the same time stamp.
_FILE_CLOCK_TICK_S = 2.0


def read_once(read: Callable[..., Any], path: Path, *arguments: Hashable) -> Any:
    file = split_reading(path)[0]
    if os.path.isfile(file):  # noqa: PTH113 (unlike Path.is_file, it never raises)
        status = file.stat()
        changed_s = max(status.st_mtime, status.st_ctime)
        if time.time() - changed_s > _FILE_CLOCK_TICK_S:
            stamp = status.st_dev, status.st_ino, status.st_size, changed_s
            return _remembered(read, path, arguments, stamp)
    return read(path, *arguments)


@lru_cache(maxsize=16)
def _remembered(
    read: Callable[..., Any], path: Path, arguments: tuple[Hashable, ...], stamp: object
) -> Any:
    return read(path, *arguments)
