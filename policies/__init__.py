"""Allocation policies, and the functions that train and score them. Torch loads only on demand."""

from importlib import import_module
from typing import TYPE_CHECKING

from policies.adapters.actor import Actor
from policies.adapters.sb3 import Sb3Model
from policies.episodes import animate, record_episode
from policies.experiments.benchmarking import BenchmarkRow, Interval, benchmark
from policies.experiments.paper import Claim, Effort, Reproduction, ReproductionPoint
from policies.experiments.reproduction import reproduce
from policies.export.api import export_agent, export_table
from policies.loading import load_policy
from policies.policy import Controller, Policy
from policies.scoring.api import evaluate, isolation
from policies.scoring.calibration import calibrate
from policies.scoring.capacity import capacity
from policies.scoring.scores import Capacity, IsolationScore, Regime, Score, WorstTenant
from policies.toolkit.base import ControlGap, Estimate, Gap
from policies.training.run import train
from policies.training.training_run import CurvePoint, TrainingRun
from ranslice_gym import Snapshot

if TYPE_CHECKING:
    from policies.event.graph_pg import GraphPG
    from policies.quota.branch_pi import BranchPI

__all__ = [
    "Actor",
    "BenchmarkRow",
    "BranchPI",
    "Capacity",
    "Claim",
    "ControlGap",
    "Controller",
    "CurvePoint",
    "Effort",
    "Estimate",
    "Gap",
    "GraphPG",
    "Interval",
    "IsolationScore",
    "Policy",
    "Regime",
    "Reproduction",
    "ReproductionPoint",
    "Sb3Model",
    "Score",
    "Snapshot",
    "TrainingRun",
    "WorstTenant",
    "animate",
    "benchmark",
    "calibrate",
    "capacity",
    "evaluate",
    "export_agent",
    "export_table",
    "isolation",
    "load_policy",
    "record_episode",
    "reproduce",
    "train",
]


def __getattr__(name: str) -> object:
    homes = {"GraphPG": "policies.event.graph_pg", "BranchPI": "policies.quota.branch_pi"}
    if name in homes:
        return getattr(import_module(homes[name]), name)
    raise AttributeError(f"module 'policies' has no attribute '{name}'")
