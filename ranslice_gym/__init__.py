"""Gymnasium environments for RAN slicing. Importing the package registers their ids."""

from analytic.allocation.credit import Credit
from analytic.allocation.graph import ChannelGraph
from analytic.core.moved import keep_importable
from ranslice_gym.control_env import RanSliceControlEnv, RanSliceControlVectorEnv
from ranslice_gym.env import RanSliceEnv
from ranslice_gym.load_report import describe_load
from ranslice_gym.quota_env import RanSliceQuotaEnv, RanSliceQuotaVectorEnv
from ranslice_gym.registration import list_scenarios, register_environments
from ranslice_gym.scenario_plots.plotting import plot_scenario
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.sub_environment import SubEnvironment
from ranslice_gym.tasks.control.task import ControlTask
from ranslice_gym.tasks.event.rewards import Transition
from ranslice_gym.tasks.periodic.rewards import Period
from ranslice_gym.tasks.quota.rewards import QuotaPeriod
from ranslice_gym.tasks.quota.task import QuotaTask
from ranslice_gym.traffic.measured_load import MeasuredLoad
from ranslice_gym.vector_env import RanSliceVectorEnv

__all__ = [
    "ChannelGraph",
    "ControlTask",
    "Credit",
    "MeasuredLoad",
    "Period",
    "QuotaPeriod",
    "QuotaTask",
    "RanSliceControlEnv",
    "RanSliceControlVectorEnv",
    "RanSliceEnv",
    "RanSliceQuotaEnv",
    "RanSliceQuotaVectorEnv",
    "RanSliceVectorEnv",
    "Snapshot",
    "SubEnvironment",
    "Transition",
    "describe_load",
    "list_scenarios",
    "plot_scenario",
]

register_environments()


_OLD = "ranslice_gym.old_pickles"
keep_importable(
    {
        f"{__name__}.mdp.{name}": _OLD
        for name in (
            "actions",
            "episode",
            "event_engine",
            "observations",
            "options",
            "step_kernels",
        )
    }
    | {f"{__name__}.control.{name}": _OLD for name in ("actions", "engine", "options", "reports")}
    | {
        f"{__name__}.{name}": f"{__name__} {_OLD}"
        for name in (
            "mdp.rewards",
            "control.rewards",
            "sim.control_task",
            "sim.period_state",
            "traffic.script",
        )
    }
)
