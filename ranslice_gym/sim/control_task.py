"""What sets a control task apart: how often it decides, over what, and on which reports."""

from dataclasses import dataclass
from numbers import Real

from analytic.core.errors import InputError, check_count
from analytic.divisions.pools import ResourcePools, resource_pools
from analytic.network import Network

DEFAULT_PERIOD_S = 0.5
_SHORTEST_PERIOD_S, _LONGEST_PERIOD_S = 1e-4, 1e6


@dataclass(frozen=True)
class ControlTask:
    """The settings of the control task, which divides each cell among its slices once a period.

    Attributes:
        period_s: Simulated seconds between two decisions. By default 0.5.
        reslice: Whether a slice may have channels of its cell's other slices. By default True.
        report_delay: Periods by which the slices' reports reach the controller late. By default 0.
        report_memory: Periods over which the reports' moving averages run. By default 0, for none.

    Raises:
        InputError: If a value is of the wrong kind or out of range.
    """

    period_s: float = DEFAULT_PERIOD_S
    reslice: bool = True
    report_delay: int = 0
    report_memory: int = 0

    def __post_init__(self) -> None:
        period_s = self.period_s
        is_number = isinstance(period_s, Real) and not isinstance(period_s, bool)
        if not (is_number and _SHORTEST_PERIOD_S <= period_s <= _LONGEST_PERIOD_S):
            raise InputError(
                f"The period (period_s) must be a positive time, from {_SHORTEST_PERIOD_S:g} to "
                f"{_LONGEST_PERIOD_S:g} s, not {period_s!r}."
            )
        if self.reslice not in (True, False):
            raise InputError(f"reslice must be True or False, not {self.reslice!r}.")
        check_count("report_delay", self.report_delay, 0, 1_000)
        check_count("report_memory", self.report_memory, 0, 1_000_000)

    def resources(self, network: Network) -> ResourcePools:
        return resource_pools(network, bool(self.reslice))
