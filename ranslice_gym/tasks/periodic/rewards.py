"""The periodic tasks' rewards, and what a reward of one's own is given."""

from dataclasses import dataclass

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.metrics.kpis import tenant_members
from analytic.network import Network, carriers

REWARDS = ("cost", "sla", "spectrum")
COST, SLA, SPECTRUM = range(3)


@dataclass(frozen=True)
class Period:
    """One step of `RanSliceControlEnv`, as a reward function of your own sees it.

    Every array has shape (slices,). A flow is one download.

    Attributes:
        network: The radio network.
        dt: The period's duration in seconds.
        cost: Its mean isolation cost, which is 1 on average at zero interference.
        flows: Flows in each slice at its end.
        channels: The number of channels that each slice had.
        arrived: Flows that came, admitted or not.
        blocked: Flows that were turned away.
        ended: Flows that finished.
        late: Flows that passed their provider's limit on delay, finished or not. Each counts once.
        offered_mbit: The size of the flows that came, in Mbit.
        served_mbit: The Mbit that were sent.
        delay_s: The mean delay of the flows that finished, in seconds, or 0 if none did.
        channel_use: The share of its cell's channel-seconds in which the slice transmitted.
        reassigned: Channels that were taken from a flow.

    Example:
        >>> import gymnasium as gym
        >>> from ranslice_gym import Period
        >>> def throughput_mbps(period: Period) -> float:
        ...     return period.served_mbit.sum() / period.dt
        >>> env = gym.make("RanSliceControl-v0", reward=throughput_mbps)
        >>> observation, info = env.reset(seed=0)
        >>> env.step(env.action_space.sample())[1] >= 0
        True
    """

    network: Network
    dt: float
    cost: float
    flows: IntArray
    channels: FloatArray
    arrived: FloatArray
    blocked: FloatArray
    ended: FloatArray
    late: FloatArray
    offered_mbit: FloatArray
    served_mbit: FloatArray
    delay_s: FloatArray
    channel_use: FloatArray
    reassigned: FloatArray


def violation_weights(network: Network, arrival_rate: FloatArray) -> FloatArray:
    """What one blocked or late flow per second adds to the tenants' mean share, by slice.

    Dividing by a period's own arrivals would bias the mean, and fail where there were none.
    """
    weights = np.zeros(network.num_slices)
    tenants = [own for own in tenant_members(network).values() if arrival_rate[own].any()]
    for members in tenants:
        weights[members] = 1 / (len(tenants) * arrival_rate[members].sum())
    return weights


def spectrum_shares(network: Network, widths_mhz: FloatArray) -> FloatArray:
    """Some widths over the carriers of all cells that have a slice."""
    cells, carrier_mhz = carriers(network)
    return widths_mhz / carrier_mhz[np.unique(cells)].sum()
