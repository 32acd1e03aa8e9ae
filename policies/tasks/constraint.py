"""The constrained task: hold the least spectrum that keeps the SLA violations under a limit."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

from analytic.core.errors import InputError
from analytic.metrics.sla import has_sla
from analytic.network import Network
from ranslice_gym.tasks.base import Task


class Constraint(NamedTuple):
    """It stands for the reward where a baseline is tuned."""

    max_violations: float


def constraint_of(
    network: Network, task: type[Task], keywords: Mapping[str, Any]
) -> Constraint | None:
    if (limit := keywords.get("max_violations")) is None:
        return None
    if isinstance(limit, bool) or not isinstance(limit, Real) or not 0 < float(limit) < 1:
        raise InputError(
            f"max_violations must be a share between 0 and 1, such as 0.02 for 2%, not {limit!r}."
        )
    if not task.is_periodic:
        raise InputError(
            "max_violations belongs to the control and quota tasks. Set task (--task)."
        )
    if keywords.get("reward") not in (None, "spectrum"):
        raise InputError('max_violations limits the reward "spectrum", and goes with no other.')
    if not has_sla(network):
        raise InputError(
            f"{network.scenario.name}: max_violations needs an SLA. Give a provider a max_delay_s "
            "or a min_throughput_mbps."
        )
    return Constraint(float(limit))
