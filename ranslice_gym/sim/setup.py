"""The one record that tells a simulation what to simulate."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from analytic import InputError, Provider, ResultWarning, Scenario
from analytic.core.errors import check_choice
from analytic.network.scenario.schema import FIDELITIES, FLOW_SIZES, SIZES_WITH_CV
from ranslice_gym.settings import FlowSettings, check_fields
from ranslice_gym.traffic.options import Traffic
from ranslice_gym.traffic.sizes import SIZE_BINS, is_distribution, size_table

EXPONENTIAL, FIXED, LOGNORMAL, PARETO, TABULATED = range(5)


@dataclass(frozen=True)
class FlowModel:
    """The `FlowSettings`. Its defaults are the averaged model, the only one that solvers cover.

    A `fidelity` of None or "auto" is left to the scenario, as in `within`. Small periodic messages
    are sampled only if `every_message` is False, not if it is None.
    """

    fidelity: str | None = None
    flow_sizes: Any = field(default=FlowSettings.flow_sizes, hash=False)
    flow_size_cv: float = FlowSettings.flow_size_cv
    every_message: bool | None = None

    def __post_init__(self) -> None:
        if self.fidelity not in (None, "auto"):
            check_choice("fidelity", self.fidelity, FIDELITIES)
        if is_by_provider := isinstance(self.flow_sizes, Mapping):
            object.__setattr__(self, "flow_sizes", dict(self.flow_sizes))
        for sizes in self.flow_sizes.values() if is_by_provider else [self.flow_sizes]:
            if isinstance(sizes, str) or not is_distribution(sizes):
                check_choice("flow size distribution", sizes, FLOW_SIZES)
            else:
                size_table(sizes)
        check_fields(self)

    def within(self, scenario: Scenario) -> Self:
        """With the scenario's fidelity, if none was stated."""
        if self.fidelity == "auto":
            return replace(self, fidelity=scenario.fidelity or "flow")
        return replace(self, fidelity=self.fidelity or scenario.fidelity or "averaged")

    def of(self, provider: Provider) -> Self:
        """What a provider says of its own sizes comes first, unless it is named here."""
        sizes = provider.flow_sizes or self.flow_sizes
        if isinstance(self.flow_sizes, Mapping):
            sizes = self.flow_sizes.get(provider.name, provider.flow_sizes or "exponential")
        cv = provider.flow_size_cv or self.flow_size_cv
        return replace(self, flow_sizes=sizes, flow_size_cv=cv)

    def is_averaged(self, scenario: Scenario) -> bool:
        """Mean rates, exponential sizes, and no periodic devices."""
        return self.within(scenario).fidelity == "averaged" and all(
            self.of(provider).flow_sizes == "exponential" and not provider.devices
            for provider in scenario.providers
        )

    def check_used(self, scenario: Scenario) -> None:
        by_provider = self.flow_sizes if isinstance(self.flow_sizes, Mapping) else {}
        for name in by_provider:
            check_choice("provider in flow_sizes", name, [p.name for p in scenario.providers])
        if by_provider or not all(provider.flow_sizes for provider in scenario.providers):
            return
        models = [self.of(provider) for provider in scenario.providers]
        sizes = [model.flow_sizes for model in models]
        cvs = [model.flow_size_cv for model in models if model.flow_sizes in SIZES_WITH_CV]
        for name, values in (("flow_sizes", sizes), ("flow_size_cv", cvs)):
            if getattr(self, name) not in (getattr(FlowModel, name), *values):
                message = f"{name} has no effect: {scenario.name} sets each provider's sizes."
                warnings.warn(message, ResultWarning, stacklevel=2)

    @property
    def distributions(self) -> list[object]:
        """Those of scipy's that it names."""
        sizes = self.flow_sizes
        return list(filter(is_distribution, sizes.values() if isinstance(sizes, dict) else [sizes]))

    def kernel_form(self, provider: Provider) -> tuple[int, float]:
        """The kind of a provider's sizes, and their shape.

        That is how far from the end of the schedule its table begins, or Pareto's tail index, or
        else the deviation of a log-normal size's logarithm.
        """
        model = self.of(provider)
        sizes, cv = model.flow_sizes, model.flow_size_cv
        if is_distribution(sizes):
            return TABULATED, SIZE_BINS * (1 + self.distributions.index(sizes))
        if sizes == "pareto":
            return PARETO, 1 + math.sqrt(1 + cv**-2)
        return FLOW_SIZES.index(sizes), math.sqrt(math.log1p(cv**2))


@dataclass(frozen=True)
class Setup:
    """`task` is a `Task`. Nothing here asks which one."""

    task: Any
    flow_model: FlowModel = field(default_factory=FlowModel)
    traffic: Traffic = field(default_factory=Traffic)

    def __post_init__(self) -> None:
        if self.traffic.arrivals is not None and self.flow_model.flow_sizes != "exponential":
            raise InputError("arrivals fixes every flow's size, so it cannot go with flow_sizes.")
