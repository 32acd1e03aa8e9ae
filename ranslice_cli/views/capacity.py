"""Capacities as a table."""

from collections.abc import Mapping, Sequence
from typing import Any

from analytic import Scenario
from analytic.core.number_text import number
from policies import Capacity
from policies.evaluation.output.labels import heading, label
from ranslice_cli.views.tables import print_table


def print_capacities(
    scenario: Scenario, found: Sequence[Capacity], keywords: Mapping[str, Any]
) -> None:
    rows = [
        [
            label(own),
            own.method + " (not converged)" * (not own.converged),
            number(own.multiple, digits=3 if own.low < own.high else 5),
            f"{number(own.low, digits=3)} to {number(own.high, digits=3)}" * (own.low < own.high),
            number(own.offered_mbps, digits=3),
        ]
        for own in found
    ]
    header = ["policy", "method", "multiple\nof the load", "95% interval", "offered\n(Mbit/s)"]
    print_table(heading(scenario, found, keywords), header, rows, text_columns=2)
    print(
        f"At that load, {100 * found[0].max_violations:g}% of flows are late or blocked, with "
        "tenants weighed equally."
    )
