"""What to train, with the defaults filled in, and the limit on violations that it must keep."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from analytic import InputError, Network
from analytic.core.errors import check_count
from analytic.network.network import saturated_rates
from analytic.queueing.measurements import has_sla, usual_limit_s
from policies.user_code import reward_function
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.task import Task
from ranslice_gym.traffic.traces import profile_horizon_s

# Those of a call or a run, as its user gave them.
Keywords = Mapping[str, Any]

# An episode lasts at least this many of the slowest flows, and of the longest delay limits.
FLOW_TIMES_PER_EPISODE = 8


class Constraint(NamedTuple):
    """It stands for the reward where a baseline is tuned."""

    max_violations: float


def constraint_of(network: Network, task: type[Task], keywords: Keywords) -> Constraint | None:
    if (limit := keywords.get("max_violations")) is None:
        return None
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


class TrainingConfig(ABC):
    """A run's settings on one network. Making one checks that they go together.

    Attributes:
        defaults: The settings that a run always stores. It stores others only if they were given.
        settings: The arguments of `train` that repeat the run.
        options: Those of its environment.
        reference: The baseline that a benchmark takes differences from.
        has_sweeps: Whether a run ends with the isolation sweeps.
        rows_per_step: The algorithm's steps that one step of the network gives.
        settling_steps: Those of each sub-environment in which short queues flatter the returns.
    """

    defaults: ClassVar[dict[str, Any]] = {
        "algo": "auto",
        "steps": None,
        "seed": 0,
        "reward": None,
        "action_mode": None,
        "network": "auto",
        "vary_loads": False,
        "start_from": None,
        "measured_load": None,
    }
    reference, has_sweeps, rows_per_step, settling_steps = "lt", False, 1, 0

    def __init__(self, task: type[Task], network: Network, given: Keywords) -> None:
        self.network, self.settings = network, {**self.defaults, **given}
        self.hyperparameters = self.settings.get("hyperparameters", {})
        check_count("n_envs", self.hyperparameters.get("n_envs", 1), 1, 100_000)
        self.constraint = constraint_of(network, task, self.settings)
        if self.constraint:
            self.settings["reward"] = "spectrum"
        self._task, self._reward = task, reward_function(self.settings["reward"])
        self.options = self._options({})
        self.settings |= self._completed()
        self.algo, self.steps, self.seed = (self.settings[k] for k in ("algo", "steps", "seed"))
        self.settings["steps"], self.settings["seed"] = int(self.steps), int(self.seed)
        self._reward = self._reward or self.settings["reward"]
        self.options = self._options({})
        self.options = self._options({**self._environment(), **self._episodes()})
        self.options.check_environment()
        self.options.actions(network)
        self.sub_environments = int(self.hyperparameters.get("n_envs") or self._sub_environments())
        self.discount: float = self.hyperparameters.get("gamma", self._discount())

    @abstractmethod
    def _completed(self) -> dict[str, object]:
        """The settings that were left open. `options` has those that were given."""

    @abstractmethod
    def _environment(self) -> dict[str, float]:
        """The environment's options that follow from the settings, with the usual `horizon_s`."""

    @abstractmethod
    def _sub_environments(self) -> int: ...

    @abstractmethod
    def _discount(self) -> float: ...

    @property
    @abstractmethod
    def label(self) -> str:
        """The run in a folder's name."""

    @abstractmethod
    def baselines(self, every: bool = False) -> list[str]:
        """The policies to score beside its agent: in a run's last table, or `every` one."""

    @property
    def pays_for_violations(self) -> bool:
        return self._reward == "sla" or self.constraint is not None

    @property
    def memory_s(self) -> float:
        """How long an action takes to show: the slowest flow, or a limit that is paid for."""
        network = self.network
        times_s = network.channel_count / saturated_rates(network)
        if self.pays_for_violations or callable(self._reward):
            times_s = np.maximum(times_s, np.nan_to_num(usual_limit_s(network), posinf=0))
        return float(np.max(times_s, where=network.arrival_rate > 0, initial=0))

    def _options(self, implied: Mapping[str, object]) -> Options:
        settings, names = self.settings | {"reward": self._reward}, self._task.defaults()
        stated = {k: v for k, v in settings.items() if k in names and v is not None}
        return self._task.parse({"every_message": False, **implied, **stated})

    def _episodes(self) -> Mapping[str, object]:
        traffic = self.options.traffic
        least_s = max(self._environment()["horizon_s"], FLOW_TIMES_PER_EPISODE * self.memory_s)
        if traffic.load_profile is not None:
            stated_s = self.settings.get("horizon_s")
            horizon_s = profile_horizon_s(traffic.load_profile, stated_s, max(least_s, 200))
            return {"horizon_s": horizon_s}
        return {"horizon_s": least_s} | ({"trace_start_s": "random"} if traffic.arrivals else {})
