"""Results as JSON, and the versions that they were made with."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from analytic.core.files import write_whole

RESULTS_FORMAT_VERSION = 1
_LIBRARIES = ("gymnasium", "stable-baselines3", "sb3-contrib", "torch", "numpy", "numba")


def write_results(path: Path, document: Mapping[str, object]) -> None:
    versioned = {"format_version": RESULTS_FORMAT_VERSION} | plain_json(dict(document))
    write_whole(path, json.dumps(versioned, indent=2) + "\n")


def plain_json(value: object) -> Any:
    """JSON has no infinity, so the delay of a slice that is never served becomes null."""
    if isinstance(value, dict):
        return {key: plain_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain_json(entry) for entry in value]
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def library_versions() -> dict[str, str]:
    versions = dict.fromkeys(("ranslice-gym", *_LIBRARIES), "not installed")
    for name in versions:
        with suppress(PackageNotFoundError):
            versions[name] = version(name)
    return versions
