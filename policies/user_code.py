"""Policies and rewards from a user's own Python file."""

import runpy
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from analytic import InputError
from analytic.core.errors import unknown_name

Reward = TypeVar("Reward")


def reward_function(reward: Reward, kind: str = "reward") -> Reward | Callable[..., float]:
    """The function that "file.py:name" names. Any other reward stays as it is."""
    if not isinstance(reward, str):
        return reward
    file, _, name = reward.rpartition(":")
    if not file.endswith(".py"):
        return reward
    if not callable(function := import_name(Path(file).expanduser(), name)):
        raise InputError(f"{reward}: a {kind} must be a function, not {type(function).__name__}.")
    return function


def import_name(path: Path, name: str) -> Any:
    """Run the file as a module, with its folder on the import path as for any script."""
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    # Last, so that a file called policies.py does not hide the package.
    if str(path.resolve().parent) not in sys.path:
        sys.path.append(str(path.resolve().parent))
    try:
        names = runpy.run_path(str(path))
    except Exception as error:
        line = failing_line(error, str(path))
        place = f"{path}, line {line}" if line else path
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error
    if name not in names:
        public = [key for key in names if not key.startswith("_")]
        raise InputError(f"{path}: {unknown_name('name', name, public)}")
    return names[name]


def failing_line(error: BaseException, file: str) -> int | None:
    """The last line of that file on the way to the error."""
    frames = reversed(traceback.extract_tb(error.__traceback__))
    return next((frame.lineno for frame in frames if frame.filename == file), None)
