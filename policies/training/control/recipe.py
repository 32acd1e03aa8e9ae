"""What to train for the control task, with the defaults filled in."""

import math
import shlex
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from analytic.core.errors import InputError, check_choice, check_count, check_seed
from analytic.metrics.sla import has_sla
from analytic.network import Network
from analytic.scenario.loading import built_in_scenarios, load_scenario
from ranslice_gym.control.options import ControlOptions
from ranslice_gym.control.rewards import REWARDS
from ranslice_gym.traffic.measured_load import MeasuredLoadSource, measured_loads

# Beyond this, one reward for the whole network says too little about each cell's decision.
_MOST_CENTRAL_CELLS, _MOST_CENTRAL_SCORES = 3, 64
_CENTRAL_STEPS, _CELL_STEPS, _SAC_SHARE = 6_000_000, 18_000_000, 1 / 20
_CENTRAL_ENVIRONMENTS, _CELL_ROWS = 512, 1_152
_TWINS = 4
_REPORT_MEMORY, _EPISODE_PERIODS = 16, 200


@dataclass(frozen=True)
class ControlRecipe:
    """The settings of a controller's training run. See `train`."""

    period_s: float
    reslice: bool = False
    algo: str = "auto"
    steps: int | None = None
    seed: int = 0
    reward: str | None = None
    action_mode: str | None = None
    observations: str = "counts"
    report_delay: int = 0
    network: str = "auto"
    vary_loads: bool = False
    measured_load: list[dict[str, Any]] | None = None
    start_from: str | None = None

    def __post_init__(self) -> None:
        check_choice("algorithm for the control task:", self.algo, ("auto", "ppo", "a2c", "sac"))
        check_choice("network for the control task:", self.network, ("auto", "mlp", "cells"))
        check_choice("reward for the control task:", self.reward or "cost", REWARDS)
        check_seed(self.seed)
        if self.steps is not None:
            check_count("steps", self.steps, 1, 10**12)
        if self.network == "cells" and self.options.action_mode == "scores" == self.action_mode:
            raise InputError('the network "cells" gives shares, not scores. Use the network "mlp".')
        self.options.task  # noqa: B018 (it checks the rest)

    def chosen_algo(self, network: Network) -> str:
        return "ppo" if self.algo == "auto" else self.algo

    def completed(self, network: Network) -> "ControlRecipe":
        resources, kind = self.options.task.resources(network), self.network
        cells = len(resources.cell_names)
        if kind == "auto":
            is_small = cells <= _MOST_CENTRAL_CELLS and len(resources.bids) <= _MOST_CENTRAL_SCORES
            kind = "mlp" if is_small or self.action_mode == "scores" else "cells"
        steps = _CENTRAL_STEPS if kind == "mlp" else _CELL_STEPS // cells
        return replace(
            self,
            algo=self.chosen_algo(network),
            steps=int(self.steps or steps * (_SAC_SHARE if self.algo == "sac" else 1)),
            seed=int(self.seed),
            reward=self.reward or ("sla" if has_sla(network) else "cost"),
            action_mode=self.action_mode or ("scores" if kind == "mlp" else "shares"),
            network=kind,
        )

    @property
    def label(self) -> str:
        """The run in a folder's name."""
        return f"{self.algo}-control"

    @property
    def options(self) -> ControlOptions:
        reads_reports = self.observations == "reports"
        is_time = isinstance(self.period_s, int | float) and 0 < self.period_s < math.inf
        return ControlOptions(
            action_mode=self.action_mode or "scores",
            reward=self.reward or "cost",
            horizon_s=_EPISODE_PERIODS * self.period_s if is_time else 1.0,
            observe_loads=self.vary_loads and not reads_reports,
            vary_loads=self.vary_loads,
            measured_load=self.measured_load,
            period_s=self.period_s,
            reslice=self.reslice,
            observations=self.observations,
            report_delay=self.report_delay,
            report_memory=_REPORT_MEMORY * reads_reports,
        )

    def sub_environments(self, network: Network) -> int:
        rows = (
            32
            if self.algo == "sac"
            else _CENTRAL_ENVIRONMENTS
            if self.network == "mlp"
            else _CELL_ROWS
        )
        return max(rows // self.rows_per_step(network) // self.twins, 1) * self.twins

    @property
    def twins(self) -> int:
        """Sub-environments with common random numbers, whose advantages are taken between them."""
        return _TWINS if self.network == "cells" and self.algo != "sac" else 1

    def rows_per_step(self, network: Network) -> int:
        """How many of the algorithm's steps one period of the network gives."""
        return (
            len(self.options.task.resources(network).cell_names) if self.network == "cells" else 1
        )

    def discount(self, network: Network) -> float:
        """A decision matters for as long as the flows that it serves stay, or may stay."""
        lasts_s = 6 * np.max(network.flow_size_mbit / network.clear_rate_mbps)
        if self.reward == "sla":
            lasts_s = np.max(
                network.max_delay_s, where=network.max_delay_s < np.inf, initial=lasts_s
            )
        return float(np.clip(np.exp(-self.period_s / lasts_s), 0.5, 0.98))

    def command(self, network: Network) -> str:
        """The command that repeats the run, but for a measured load, which is listed beside it."""
        name = network.scenario.name
        is_built_in = name in built_in_scenarios() and load_scenario(name) == network.scenario
        words = ["ranslice", "train", name if is_built_in else "scenario.toml"]
        for field, value in vars(self).items():
            flag = "--" + field.removeprefix("start_").removesuffix("_s").replace("_", "-")
            if value is True:
                words.append(flag)
            elif field != "measured_load" and (
                field == "seed" or value != getattr(ControlRecipe, field, None)
            ):
                words += [flag, str(value)]
        return shlex.join(words)


def stored_loads(source: MeasuredLoadSource | None) -> list[dict[str, Any]] | None:
    """In plain JSON types, with paths that hold from any folder."""
    loads = measured_loads(source)
    return [
        asdict(load) | {"path": str(Path(load.path).expanduser().resolve())} for load in loads
    ] or None
