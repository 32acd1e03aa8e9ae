"""What to train in the quota task."""

from typing import Any, ClassVar

from analytic.core.errors import InputError
from analytic.metrics.sla import has_sla
from policies.tasks.periodic.config import PeriodicConfig


class QuotaConfig(PeriodicConfig):
    defaults: ClassVar[dict[str, Any]] = {
        "period_s": 0.1,
        "ratio_step": 1,
        **PeriodicConfig.defaults,
        "observations": "reports",
        "action_delay": 0,
    }
    algorithms = (*PeriodicConfig.algorithms, "dqn")
    reference = "static"

    def baselines(self, every: bool = False) -> list[str]:
        tuned = ["best-static", *["back-off"] * (self._reads_all and has_sla(self.network))]
        return ["static", *["hard"] * every, *tuned, *["proportional"] * self._reads_all]

    @property
    def _reads_all(self) -> bool:
        """Whether the baselines get the reports that they cannot do without."""
        return {"served_mbit", "user_throughput_mbps"} <= set(self.options.task.exposed)

    def _action_mode(self, algo: str, kind: str, mode: str | None) -> str:
        mode = mode or ("discrete" if algo == "dqn" else "ratios")
        if algo in ("dqn", "sac") and (mode == "discrete") != (algo == "dqn"):
            raise InputError(f'{algo} cannot take action_mode "{mode}". Leave that out.')
        return mode
