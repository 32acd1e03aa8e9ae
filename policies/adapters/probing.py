"""Try whether a policy is what the solvers take it for: a function of the present state."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.network.network import Network
from ranslice_gym.sim.runs import Driver, Runs
from ranslice_gym.sim.setup import Setup
from ranslice_gym.sim.state import NEVER_S
from ranslice_gym.sim.task import Task

ROWS, _STEPS = 8, 400


class Rollout(NamedTuple):
    """States that a policy met, in a shuffled order, with the scores that it gave in each."""

    flows: IntArray
    occupied: BoolArray
    scores: FloatArray

    def ask_again(
        self, answer: Callable[[IntArray, BoolArray], np.ndarray], rows: int
    ) -> np.ndarray:
        """The answers to those states out of their order, `rows` at a time."""
        batches = (slice(start, start + rows) for start in range(0, len(self.flows), rows))
        return np.concatenate([answer(self.flows[b].copy(), self.occupied[b]) for b in batches])


def short_rollout(network: Network, driver: Driver, task: Task, source: str) -> Rollout:
    """A few hundred steps from an empty network, and from a full one."""
    runs = Runs(network, Setup(task), ROWS, ROWS, source)
    steps, generator, step = [], np.random.default_rng(0), runs.step

    def recorded(scores: FloatArray, first: int = 0) -> bool:
        rows, state = slice(first, first + len(scores)), runs.state
        steps.append((state.flows[rows].copy(), state.occupied[rows].copy(), scores.copy()))
        return step(scores, first)

    vars(runs)["step"] = recorded
    runs.start_apart(generator)
    runs.watch(0, NEVER_S)
    driver.begin(runs)
    for _ in range(_STEPS):
        driver.advance(runs)
    columns = [np.concatenate(column) for column in zip(*steps, strict=True)]
    order = generator.permutation(len(columns[0]))
    return Rollout(*(column[order] for column in columns))
