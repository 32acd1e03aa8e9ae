"""What to train in the control task."""

from typing import Any, ClassVar

from policies.tasks.periodic.config import PeriodicConfig


class ControlConfig(PeriodicConfig):
    defaults: ClassVar[dict[str, Any]] = {
        "period_s": 0.5,
        "reslice": False,
        **PeriodicConfig.defaults,
    }

    def baselines(self, every: bool = False) -> list[str]:
        return ["static"] * every + ["best-static", "proportional", *["lt"] * every, "max-weight"]

    def _action_mode(self, algo: str, kind: str, mode: str | None) -> str:
        return mode or ("scores" if kind == "mlp" else "shares")
