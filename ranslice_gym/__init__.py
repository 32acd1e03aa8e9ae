"""Gymnasium environments for RAN slicing. Importing the package registers their ids."""

from analytic.event.graph import ChannelGraph, Credit
from ranslice_gym.control.task import ControlTask
from ranslice_gym.control_env import RanSliceControlEnv, RanSliceControlVectorEnv
from ranslice_gym.describing import describe_load, plot_scenario
from ranslice_gym.env import RanSliceEnv
from ranslice_gym.event.rewards import Transition
from ranslice_gym.multi_agent_vector import RanSliceMultiAgentVectorEnv
from ranslice_gym.periodic.spaces import Period
from ranslice_gym.quota.schedulers import SliceFlows
from ranslice_gym.quota.spaces import QuotaPeriod
from ranslice_gym.quota.task import QuotaTask
from ranslice_gym.quota_env import RanSliceQuotaEnv, RanSliceQuotaVectorEnv
from ranslice_gym.registry import list_scenarios, register_environments
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.sub_environment import SubEnvironment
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
    "RanSliceMultiAgentVectorEnv",
    "RanSliceQuotaEnv",
    "RanSliceQuotaVectorEnv",
    "RanSliceVectorEnv",
    "SliceFlows",
    "Snapshot",
    "SubEnvironment",
    "Transition",
    "describe_load",
    "list_scenarios",
    "plot_scenario",
]

register_environments()
