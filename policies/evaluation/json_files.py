"""Results as JSON."""

import json
import math
from pathlib import Path
from typing import Any

from analytic.core.files import write_whole

RESULTS_FORMAT_VERSION = 1


def write_results(path: Path, document: dict[str, Any]) -> None:
    versioned = {"format_version": RESULTS_FORMAT_VERSION} | plain_json(document)
    write_whole(path, json.dumps(versioned, indent=2) + "\n")


def plain_json(value: Any) -> Any:
    """JSON has no infinity, so the delay of a slice that is never served becomes null."""
    if isinstance(value, dict):
        return {key: plain_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain_json(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
