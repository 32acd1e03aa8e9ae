"""The solvers on paper-multi."""

import tempfile
from functools import partial
from itertools import count

import numba
import numpy as np

import policies
from analytic import Network
from analytic.event.greedy import lookup_table_rule
from analytic.event.reward_shaping import state_costs
from analytic.queueing.chain import Chain
from analytic.queueing.state_space import state_spaces
from benchmarks.measuring import process, report, seconds

ACCURACY = 1e-4


def _lt_chain() -> Chain:
    network = Network("paper-multi")
    (space,) = state_spaces(network)
    return Chain(space, space.service_rates(lookup_table_rule(network.rate_model)))


@numba.njit(error_model="numpy")
def _plain_sweep(probability, shape, strides, arrival, service, outflow) -> None:
    """The textbook's: one state after another, in double precision."""
    counts = np.zeros(len(shape), np.int64)
    for state in range(len(probability)):
        inflow = 0.0
        for axis in range(len(shape)):
            if counts[axis] > 0:
                inflow += probability[state - strides[axis]] * arrival[axis]
            if counts[axis] < shape[axis] - 1:
                above = state + strides[axis]
                inflow += probability[above] * service[axis, above]
        probability[state], axis = inflow / outflow[state], len(shape) - 1
        while axis >= 0 and counts[axis] == shape[axis] - 1:
            counts[axis], axis = 0, axis - 1
        counts[axis] += axis >= 0


def _plain_sweeps(solution: np.ndarray) -> None:
    """It is told the answer, so it stops as soon as it may."""
    chain = _lt_chain()
    space, cost = chain.space, state_costs(chain.space)
    layout = np.array(space.shape), space.strides, chain.arrival, chain.service.astype(float)
    probability, true_cost = np.full(space.size, 1 / space.size), solution @ cost
    for sweeps in count(1):
        _plain_sweep(probability, *layout, chain.outflow)
        if sweeps % 5 == 0 and abs(probability @ cost / probability.sum() - true_cost) < ACCURACY:
            return


def exact() -> None:
    solution = _lt_chain().stationary().value
    solve = partial(policies.evaluate, "paper-multi", "lt", method="exact")
    exact_s = np.array([seconds(solve) for _ in range(3)])
    report("exact for the LT", exact_s, "s")
    plain_s = seconds(lambda: _plain_sweeps(solution))
    report("plain Gauss-Seidel, to within 1e-4, over exact", plain_s / exact_s, "times")
    report("peak memory", [_evaluate("--policy=lt", "--method=exact")[1]], "GB")


def other_solvers() -> None:
    with tempfile.TemporaryDirectory() as folder:
        table = ["-m", "ranslice_cli", "table", "paper-multi", "--policy=exhaustive", "--force"]
        runs = {
            "algorithm1, lt": lambda: _evaluate("--policy=lt", "--method=algorithm1"),
            "algorithm1, random": lambda: _evaluate("--policy=random", "--method=algorithm1"),
            "the exhaustive table": lambda: process(*table, f"--out={folder}/t.npz"),
        }
        for name, run in runs.items():
            elapsed_s, peak_gb = np.transpose([run() for _ in range(3)])
            report(f"{name}, whole command", elapsed_s, "s")
            report(f"{name}, peak memory", peak_gb, "GB")


def _evaluate(*options: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as empty:
        return process(
            "-m", "ranslice_cli", "evaluate", "paper-multi", *options, RANSLICE_CACHE=empty
        )
