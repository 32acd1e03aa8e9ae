"""A control variate that takes the traffic's noise out of a controller's reward.

Whatever the action is, a period's admitted flows less those to be expected average zero, and so do
its completions less the bits sent over the mean size. Yet they cause most of the reward's variance.
What a flow too many costs is found by regression, for each slice and starting count.
"""

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import kernel
from ranslice_gym.tasks.periodic import figures as figure
from ranslice_gym.tasks.periodic.engine import PeriodicEngine

# What the regression keeps of its past at each step, and the squared flows that it needs to begin.
_MEMORY, _PRIOR = 0.997, 100.0


class ControlVariate:
    """It holds for Poisson arrivals at constant loads, with exponential sizes."""

    def __init__(self, engine: PeriodicEngine, discount: float) -> None:
        self._engine, self._discount = engine, discount
        self._traces = np.zeros(engine.simulator.periods.seconds_at.shape)
        self._sums = np.zeros((2, *self._traces.shape[1:]))
        self._mean_reward = 0.0

    def of_period(self, flows: IntArray, rewards: FloatArray) -> FloatArray:
        """What that noise added to the last period's discounted return, given its first `flows`."""
        engine = self._engine
        periods, network = engine.simulator.periods, engine.network
        figures, slices = periods.figures, np.arange(network.num_slices)
        open_s = engine.buffers.dt_s[:, None] - periods.seconds_at[:, slices, network.max_flows]
        surplus = figures[:, figure.ARRIVED] - figures[:, figure.BLOCKED] - figures[:, figure.ENDED]
        surplus += figures[:, figure.SERVED] / network.flow_size_mbit
        surplus -= engine.state.queues["arrival_rate"] * open_s
        products, squares = self._sums[0], self._sums[1]
        noise = (surplus * (products / (squares + _PRIOR))[slices, flows]).sum(axis=1)
        self._sums *= _MEMORY
        self._mean_reward += 0.05 * (rewards.mean() - self._mean_reward)
        _regress(
            flows, surplus, rewards - self._mean_reward, self._discount, self._traces, self._sums
        )
        self._traces[engine.buffers.truncated] = 0
        return noise


@kernel
def _regress(
    flows: IntArray,
    surplus: FloatArray,
    rewards: FloatArray,
    discount: float,
    traces: FloatArray,
    sums: FloatArray,
) -> None:
    for env in range(len(flows)):
        for index, count in enumerate(flows[env]):
            trace = traces[env, index]
            trace[count] += surplus[env, index]
            sums[1, index, count] += surplus[env, index] ** 2
            for level in range(len(trace)):
                sums[0, index, level] += rewards[env] * trace[level]
                trace[level] *= discount
