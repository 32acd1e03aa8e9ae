"""Allocation policies, and the functions that train and score them. Torch loads only on demand."""

from typing import TYPE_CHECKING

from analytic.core.moved import keep_importable
from policies.adapters.actor import Actor
from policies.adapters.sb3 import Sb3Model
from policies.episodes.animation import animate
from policies.episodes.recording import record_episode
from policies.evaluation.api import evaluate, isolation
from policies.evaluation.capacity import capacity
from policies.evaluation.export import export_table
from policies.evaluation.scores import Capacity, IsolationScore, Regime, Score, WorstTenant
from policies.experiments.benchmark_rows import BenchmarkRow, Interval
from policies.experiments.benchmarking import benchmark
from policies.experiments.paper.results import Claim, Effort, Reproduction, ReproductionPoint
from policies.experiments.reproduction import reproduce
from policies.loading import load_policy
from policies.policy import Controller, Policy
from policies.portable.exporting import export_agent
from policies.tasks.gaps import ControlGap, Estimate, Gap
from policies.training.run import train
from policies.training.training_run import CurvePoint, TrainingRun
from ranslice_gym import Snapshot

if TYPE_CHECKING:
    from policies.tasks.event.graph.algorithm import GraphPG
    from policies.tasks.quota.branching.algorithm import BranchPI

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

keep_importable(
    {
        f"policies.baselines.{name}": f"policies.tasks.event.baselines.{name}"
        for name in ("heuristics", "memory", "optimal", "search", "table")
    }
    | {
        "policies.baselines.control": "policies.tasks.control.baselines",
        "policies.evaluation.scores": "policies",
        "policies.training.graph.algorithm": "policies.tasks.event.graph.algorithm",
    }
)


def __getattr__(name: str) -> object:
    if name == "GraphPG":
        from policies.tasks.event.graph.algorithm import GraphPG

        return GraphPG
    if name == "BranchPI":
        from policies.tasks.quota.branching.algorithm import BranchPI

        return BranchPI
    raise AttributeError(f"module 'policies' has no attribute '{name}'")
