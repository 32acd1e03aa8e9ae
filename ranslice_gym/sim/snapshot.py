"""What a policy is shown."""

from dataclasses import dataclass
from typing import Any

from analytic import MethodError, Network
from analytic.core.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Snapshot:
    """A batch of states, as `Policy.act` sees them. An environment's `snapshot()` gives one.

    Attributes:
        network: The radio network, with the episode's loads.
        flows: Flows (downloads, in service or waiting) in each slice, shape (states, slices).
        idle: Whether a slice may use fewer channels than it has flows for. If not, it is
            work-conserving.
        load_factors: What a load profile multiplies those loads by at present, shape (states,
            slices), or None if there is no profile.
        task: The `ControlTask` or `QuotaTask` with the task's settings, or None in the event task.
    """

    network: Network
    flows: IntArray
    idle: bool = False
    _occupied: BoolArray | None = None
    load_factors: FloatArray | None = None
    task: Any = None
    _reports: FloatArray | None = None

    @property
    def occupied(self) -> BoolArray:
        """The channels that carry a flow, shape (states, channels). Only a simulation has them."""
        if self._occupied is None:
            raise MethodError(
                "the policy reads which channels are occupied, so it must set "
                'reads_only_counts = False, and be scored by the method "simulation".'
            )
        return self._occupied

    @property
    def reports(self) -> dict[str, FloatArray]:
        """A periodic task's reports, `report_delay` periods old, each of shape (states, slices).

        The control task's keys are `offered_mbit`, `served_mbit`, `delay_s`, `channel_use`, `late`
        and `blocked`. The quota task's are its `observed_reports`, of which `neighbour_power` has
        a third axis for the neighbours.
        """
        latest = self.report_table()[:, 0]
        return self.task.named_reports(latest)

    def report_table(self) -> FloatArray:
        """The reports and their moving averages, shape (states, 2, figures, slices)."""
        if self._reports is None:
            raise MethodError(
                "the policy reads reports, so it needs a period, must set reads_only_counts = "
                'False, and be scored by the method "simulation".'
            )
        vars(self)["_were_read"] = True
        return self._reports


def were_reports_read(snapshot: Snapshot) -> bool:
    return "_were_read" in vars(snapshot)
