"""What to train in a periodic task."""

import warnings
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from analytic import InputError, Network, ResultWarning
from analytic.core.errors import check_choice
from analytic.queueing.measurements import has_sla, usual_limit_s
from policies.toolkit.config import FLOW_TIMES_PER_EPISODE, TrainingConfig

# Beyond this, one reward for the whole network says too little about each cell's decision.
_MOST_CENTRAL_CELLS, _MOST_CENTRAL_SCORES = 3, 64
# The default steps of the network "mlp", and of "cells" over all its cells. An off-policy algorithm
# updates at every step, so it gets only a share of those.
_CENTRAL_STEPS, _CELL_STEPS, _OFF_POLICY_SHARE = 6_000_000, 18_000_000, 1 / 20
# The rows of a batch. Wide ones spread the cost of calling torch.
_CENTRAL_ENVIRONMENTS, _CELL_ROWS = 512, 1_152
GROUP_SIZE, _FEWEST_ENVIRONMENTS = 4, 8
# In periods. One report is too noisy to show the load, so an agent also reads a moving average.
_REPORT_MEMORY, _EPISODE_PERIODS = 16, 200
OFF_POLICY = ("sac", "dqn")


def default_reward(network: Network) -> str:
    return "sla" if has_sla(network) else "cost"


class PeriodicConfig(TrainingConfig):
    defaults: ClassVar = {
        "algo": "auto",
        "steps": None,
        "seed": 0,
        "reward": None,
        "action_mode": None,
        "observations": "counts",
        "report_delay": 0,
        "network": "auto",
        "vary_loads": False,
        "measured_load": None,
        "start_from": None,
    }
    algorithms: ClassVar[tuple[str, ...]] = ("ppo", "a2c", "sac")
    networks: ClassVar[tuple[str, ...]] = ("mlp", "cells")
    settling_steps = 10

    @property
    def label(self) -> str:
        return f"{self.algo}-{self.options.task.name}"

    @property
    def group_size(self) -> int:
        """Sub-environments with common random numbers, whose advantages are taken between them."""
        return GROUP_SIZE if self.settings["network"] == "cells" and self.algo != "sac" else 1

    @abstractmethod
    def _action_mode(self, algo: str, kind: str, mode: str | None) -> str:
        """The stated one, or the one that suits the algorithm and the kind of network."""

    def _completed(self) -> dict[str, object]:
        algo, kind, mode = (self.settings[key] for key in ("algo", "network", "action_mode"))
        task = self.options.task
        check_choice(f"algorithm for the {task.name} task:", algo, ("auto", *self.algorithms))
        check_choice(f"network for the {task.name} task:", kind, ("auto", *self.networks))
        if self.constraint and algo in OFF_POLICY:
            raise InputError(
                f"{algo} replays old rewards, whose multiplier has since moved, so it cannot take "
                "max_violations. Use ppo."
            )
        by_cell = self._action_mode(algo, "cells", mode)
        splits = self.options.action_modes[by_cell].splits_by_cell
        if kind == "cells" and not splits:
            raise InputError(
                f'the network "cells" cannot give {by_cell} actions. Use the network "mlp".'
            )
        cells, scores = len(task.resources(self.network).cell_names), task.score_count(self.network)
        if kind == "auto":
            is_small = cells <= _MOST_CENTRAL_CELLS and scores <= _MOST_CENTRAL_SCORES
            kind = "mlp" if is_small or not splits else "cells"
        self.rows_per_step = cells if kind == "cells" else 1
        steps = _CENTRAL_STEPS if kind == "mlp" else _CELL_STEPS // cells
        if algo in OFF_POLICY:
            steps = int(steps * _OFF_POLICY_SHARE)
        return {
            "algo": "ppo" if algo == "auto" else algo,
            "steps": self.settings["steps"] or steps,
            "reward": self.settings["reward"] or default_reward(self.network),
            "action_mode": self._action_mode(algo, kind, mode),
            "network": kind,
        }

    def _environment(self) -> dict[str, float]:
        reads_reports = self.settings["observations"] == "reports"
        return {
            "horizon_s": _EPISODE_PERIODS * self.options.task.period_s,
            "observe_loads": self.settings["vary_loads"] and not reads_reports,
            "report_memory": _REPORT_MEMORY if reads_reports else 0,
        }

    def _sub_environments(self) -> int:
        rows = _CENTRAL_ENVIRONMENTS if self.settings["network"] == "mlp" else _CELL_ROWS
        count = (32 if self.algo in OFF_POLICY else rows) // self.rows_per_step
        periods = self.memory_s / self.options.task.period_s
        if FLOW_TIMES_PER_EPISODE * periods > _EPISODE_PERIODS:
            # They share the steps, and each must live to see what its actions did.
            count = min(count, max(int(self.steps / periods / 2), _FEWEST_ENVIRONMENTS))
        return max(count // self.group_size, 1) * self.group_size

    def _discount(self) -> float:
        """A decision matters for as long as the flows that it serves stay, or may stay."""
        network = self.network
        lasts_s = 6 * float(np.max(network.flow_size_mbit / network.clear_rate_mbps))
        if self.pays_for_violations:
            limits_s = usual_limit_s(network)
            lasts_s = float(np.max(limits_s, where=limits_s < np.inf, initial=lasts_s))
        return float(np.clip(np.exp(-self.options.task.period_s / lasts_s), 0.5, 0.98))

    def warn_of_unseen_limits(self) -> None:
        """At a short period, a few steps or a short episode end before any flow can be late."""
        period_s, limits_s = self.options.task.period_s, usual_limit_s(self.network)
        limit_s = np.max(limits_s, where=limits_s < np.inf, initial=0)
        periods = max(self.steps / self.sub_environments, _EPISODE_PERIODS / FLOW_TIMES_PER_EPISODE)
        reached_s = min(periods * period_s, self.options.traffic.horizon_s)
        if self.pays_for_violations and reached_s <= limit_s:
            warnings.warn(
                f"no training episode gets past {reached_s:.3g} s, so no flow passes a delay limit "
                f"of {limit_s:g} s. Give it more steps, a longer period or a longer horizon_s.",
                ResultWarning,
                stacklevel=2,
            )
