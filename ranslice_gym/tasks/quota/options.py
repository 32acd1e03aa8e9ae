"""The options of the quota task's environments."""

from dataclasses import dataclass

from ranslice_gym.tasks.observations import COUNTS
from ranslice_gym.tasks.periodic.options import PeriodicOptions
from ranslice_gym.tasks.quota.actions import QUOTA_MODES
from ranslice_gym.tasks.quota.observations import REPORTS

OBSERVATIONS = {"reports": [REPORTS], "counts": [COUNTS]}


@dataclass(frozen=True)
class QuotaOptions(PeriodicOptions):
    """See `RanSliceQuotaEnv` for their meaning."""

    action_mode: str = "ratios"
    observations: str = "reports"

    action_modes, observation_kinds = QUOTA_MODES, OBSERVATIONS
    report_settings = (*PeriodicOptions.report_settings, "observed_reports")
    observation_forms = (
        *({"observations": name} for name in OBSERVATIONS),
        {"observations": "counts", "observe_loads": True},
    )
