"""The arguments that every form of the environment takes."""

import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from analytic.errors import InputError, check_choice
from ranslice_gym.rewards import REFERENCES, RewardFunction

DEFAULT_SCENARIO = "paper-single"


@dataclass(frozen=True)
class Options:
    """See `RanSliceEnv` for their meaning."""

    reward: str | RewardFunction = "isolation"
    idle: bool = False
    horizon_s: float = 200.0
    observe_channels: bool = False
    observe_loads: bool = False

    def __post_init__(self) -> None:
        if not callable(self.reward):
            check_choice("reward", self.reward, REFERENCES)
        if not isinstance(self.horizon_s, Real) or not 0 < self.horizon_s < math.inf:
            raise InputError(f"horizon_s must be a positive number of seconds, not {self.horizon_s}.")
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is bool and value not in (True, False):
                raise InputError(f"{field.name} must be True or False, not {value!r}.")


def parse_options(arguments: dict[str, Any]) -> Options:
    known = [field.name for field in fields(Options)]
    for name in arguments:
        check_choice("environment option", name, ["scenario", *known, "render_mode"])
    return Options(**arguments)
