"""Try whether a policy is what the solvers take it for: a function of the present state."""

from collections.abc import Callable

import numpy as np

from analytic import Network
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from ranslice_gym.sim.runs import Driver, Runs
from ranslice_gym.sim.setup import Setup
from ranslice_gym.sim.state import NEVER_S
from ranslice_gym.sim.task import Task

ROWS, _STEPS = 8, 400


def asked_twice(
    network: Network,
    driver: Driver,
    task: Task,
    source: str,
    answer: Callable[[IntArray, BoolArray], np.ndarray],
    batch_size: int = ROWS,
) -> tuple[IntArray, FloatArray, np.ndarray]:
    """Take a few hundred steps from an empty network and from a full one, then shuffle the states.

    Returns their flow counts, the scores that the driver gave, and what `answer` says of them now.
    """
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
    flows, occupied, scores = map(np.concatenate, zip(*steps, strict=True))
    order = generator.permutation(len(flows))
    batches = np.split(order, range(batch_size, len(order), batch_size))
    again = np.concatenate([answer(flows[rows], occupied[rows]) for rows in batches])
    return flows[order], scores[order], again
