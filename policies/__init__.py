"""Allocation policies, and the functions that train and score them. Torch loads only on demand."""

from policies.animation import animate
from policies.benchmarking import benchmark
from policies.catalogue import load_policy
from policies.export import export_table
from policies.learned import Sb3Model
from policies.policy import Policy
from policies.recording import record_episode
from policies.reproduction import reproduce
from policies.results import IsolationScore, Score
from policies.scoring import evaluate, isolation
from policies.training import TrainingRun, train
from ranslice_gym import Snapshot

__all__ = [
    "IsolationScore",
    "Policy",
    "Sb3Model",
    "Score",
    "Snapshot",
    "TrainingRun",
    "animate",
    "benchmark",
    "evaluate",
    "export_table",
    "isolation",
    "load_policy",
    "record_episode",
    "reproduce",
    "train",
]
