"""What to train in the quota task."""

from typing import Any, ClassVar

from analytic.core.errors import InputError
from analytic.network.network import Network
from analytic.queueing.measurements import has_sla
from policies.periodic.config import PeriodicConfig, default_reward

# Slices in each batch of branch-pi, and its batches on one scenario and on random layouts.
_BATCH, _UPDATES, _GENERALIST_STEPS = 2_000, 5_000, 600_000


class QuotaConfig(PeriodicConfig):
    defaults: ClassVar[dict[str, Any]] = {
        "period_s": 0.1,
        "ratio_step": 1,
        **PeriodicConfig.defaults,
        "observations": "reports",
        "action_delay": 0,
        "random_layouts": False,
    }
    algorithms = (*PeriodicConfig.algorithms, "dqn", "branch-pi")
    networks = (*PeriodicConfig.networks, "slices")
    reference = "static"

    def baselines(self, every: bool = False) -> list[str]:
        tuned = ["best-static", *["back-off"] * (self._reads_all and has_sla(self.network))]
        return ["static", *["hard"] * every, *tuned, *["proportional"] * self._reads_all]

    @property
    def _reads_all(self) -> bool:
        """Whether the baselines get the reports that they cannot do without."""
        return {"served_mbit", "user_throughput_mbps"} <= set(self.options.task.exposed)

    def _completed(self) -> dict[str, Any]:
        settings, obstacle = self.settings, self._obstacle()
        algo, has_layouts = settings["algo"], settings["random_layouts"]
        is_needed = has_layouts or settings["network"] == "slices"
        if algo == "auto" and (is_needed or not obstacle):
            algo = "branch-pi"
        if algo != "branch-pi":
            completed = super()._completed()
            if is_needed:
                raise InputError(
                    f'the network "slices" and random layouts need the algorithm branch-pi, not '
                    f"{algo}."
                )
            return completed
        if obstacle:
            raise InputError(f"branch-pi cannot go with {obstacle}. Use the algorithm ppo.")
        steps = _GENERALIST_STEPS if has_layouts else _UPDATES * branch_environments(self.network)
        return {
            "algo": algo,
            "steps": settings["steps"] or steps,
            "reward": settings["reward"] or default_reward(self.network),
            "action_mode": "ratios",
            "network": "slices",
        }

    def _obstacle(self) -> str | None:
        """What keeps branch-pi from a run."""
        settings, reward = self.settings, self._reward
        if self.constraint:
            return "max_violations"
        if reward not in (None, "sla", "cost"):
            return "a reward function" if callable(reward) else f'the reward "{reward}"'
        for name, taken in (
            ("observations", ("reports",)),
            ("action_mode", (None, "ratios")),
            ("network", ("auto", "slices")),
        ):
            if settings[name] not in taken:
                return f'{name} "{settings[name]}"'
        return None

    def _sub_environments(self) -> int:
        if self.algo == "branch-pi":
            return branch_environments(self.network)
        return super()._sub_environments()

    def _action_mode(self, algo: str, kind: str, mode: str | None) -> str:
        mode = mode or ("discrete" if algo == "dqn" else "ratios")
        if algo in ("dqn", "sac") and (mode == "discrete") != (algo == "dqn"):
            raise InputError(f'{algo} cannot take action_mode "{mode}". Leave that out.')
        return mode


def branch_environments(network: Network) -> int:
    return min(max(round(_BATCH / network.num_slices), 2), 128)
