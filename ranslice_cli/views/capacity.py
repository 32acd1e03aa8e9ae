"""Capacities as a table."""

from collections.abc import Mapping, Sequence
from typing import Any

from analytic import Scenario
from analytic.core.number_text import number
from policies import Capacity
from policies.evaluation.output.labels import heading, label
from ranslice_cli.views.score_tables import worst_tenant_cells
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
            *worst_tenant_cells(own.worst_tenant).values(),
        ]
        for own in found
    ]
    header = ["policy", "method", "multiple\nof the load", "95% interval", "offered\n(Mbit/s)"]
    header += worst_tenant_cells(None)
    print_table(heading(scenario, found, keywords), header, rows, text_columns=2)
    print(
        f"A multiple of 1 is {found[0].multiple_of}: {number(found[0].base_mbps, digits=3)} Mbit/s "
        f"on average.\nAt a policy's multiple, {100 * found[0].max_violations:g}% of flows are "
        "late or blocked, with tenants weighed equally."
    )
