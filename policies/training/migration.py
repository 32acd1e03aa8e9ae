"""Stored runs and studies go on under the defaults that they began with."""

from collections.abc import Mapping
from typing import Any

from analytic.scenario.validation import Scenario
from policies.tasks import registry


def with_old_defaults(settings: Mapping[str, Any], scenario: Scenario) -> dict[str, Any]:
    """Every task had the averaged model, and every measured load was scaled."""
    found, toolkit = dict(settings), registry.selected_toolkit(settings)
    if toolkit and toolkit.fidelity != "averaged" and not scenario.fidelity:
        found.setdefault("fidelity", "averaged")
    if loads := found.get("measured_load"):
        found["measured_load"] = [
            own if own["peak_utilisation"] or own.get("scale_each") else {"scale": "stated"} | own
            for own in loads
        ]
    return found
