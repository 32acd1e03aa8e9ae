"""Keep the spectra of large areas on disk, so that only the first command waits for one."""

import hashlib
import json
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from analytic.core.cache import cache_folder
from analytic.core.errors import InputError
from analytic.core.files import whole_file
from analytic.radio.rate_model import ARRAY_TYPES, RateModel
from analytic.scenario.loading import by_content
from analytic.scenario.validation import Scenario

FEWEST_CACHED_CELLS = 15
_MOST_FILES = 24


def cached_rate_model(scenario: Scenario, build: Callable[[Scenario], RateModel]) -> RateModel:
    """A damaged entry is built again, and a cache that cannot be written is done without."""
    if scenario.area is None or len(scenario.cells) < FEWEST_CACHED_CELLS:
        return build(scenario)
    content = by_content(scenario).to_mapping() | {"name": build.__name__ + _source_digest()}
    key = hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
    path = cache_folder() / f"rates-{key[:32]}.npz"
    with suppress(OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile):
        return _read(path)
    rate_model = build(scenario)
    with suppress(InputError, OSError):
        with whole_file(path) as file:
            np.savez(file, **rate_model._asdict())
        by_age = sorted(path.parent.glob("rates-*.npz"), key=lambda old: old.stat().st_mtime)
        for old in by_age[:-_MOST_FILES]:
            old.unlink()
    return rate_model


def _read(path: Path) -> RateModel:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        pairs = zip(RateModel._fields, ARRAY_TYPES, strict=True)
        return RateModel(*(arrays[name].astype(kind) for name, kind in pairs))


@cache
def _source_digest() -> str:
    """An entry is valid only for the code that made it."""
    package = Path(__file__).parents[1]
    sources = [p for part in ("core", "scenario", "radio") for p in (package / part).rglob("*.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()
