"""The options of the control task's environments."""

from dataclasses import dataclass

from ranslice_gym.tasks.control.actions import DIVISION_MODES
from ranslice_gym.tasks.control.observations import REPORTS
from ranslice_gym.tasks.observations import COUNTS
from ranslice_gym.tasks.periodic.options import PeriodicOptions

OBSERVATIONS = {"counts": [COUNTS], "reports": [REPORTS]}


@dataclass(frozen=True)
class ControlOptions(PeriodicOptions):
    """See `RanSliceControlEnv` for their meaning."""

    action_modes, observation_kinds = DIVISION_MODES, OBSERVATIONS
    observation_forms = (
        *({"observations": name} for name in OBSERVATIONS),
        {"observe_loads": True},
    )
