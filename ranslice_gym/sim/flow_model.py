"""How faithfully single flows are simulated."""

import math
from dataclasses import dataclass
from numbers import Real

from analytic.core.errors import InputError, check_choice

FIDELITIES = ("averaged", "flow")
FLOW_SIZES = ("exponential", "fixed", "lognormal", "pareto")
EXPONENTIAL, FIXED, LOGNORMAL, PARETO = range(4)


@dataclass(frozen=True)
class FlowModel:
    """The defaults are the averaged model, the only one that the solvers cover.

    Attributes:
        fidelity: "averaged" gives each flow its channel's mean rate. "flow" gives it a location,
            and the rate of that location.
        flow_sizes: The distribution of sizes, which keeps the provider's mean.
        flow_size_cv: Standard deviation over mean of log-normal and Pareto sizes.
    """

    fidelity: str = "averaged"
    flow_sizes: str = "exponential"
    flow_size_cv: float = 2.0

    def __post_init__(self) -> None:
        check_choice("fidelity", self.fidelity, FIDELITIES)
        check_choice("flow size distribution", self.flow_sizes, FLOW_SIZES)
        if not isinstance(self.flow_size_cv, Real) or not 0.01 <= self.flow_size_cv <= 100:
            raise InputError(f"flow_size_cv must be from 0.01 to 100, not {self.flow_size_cv}.")

    @property
    def is_averaged(self) -> bool:
        return self.fidelity == "averaged" and self.flow_sizes == "exponential"

    @property
    def size_shape(self) -> float:
        """Pareto's tail index, or else the deviation of a log-normal size's logarithm."""
        if self.flow_sizes == "pareto":
            return 1 + math.sqrt(1 + self.flow_size_cv**-2)
        return math.sqrt(math.log1p(self.flow_size_cv**2))
