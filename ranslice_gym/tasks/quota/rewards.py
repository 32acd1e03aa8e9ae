"""What a reward of one's own is given in the quota task."""

from dataclasses import dataclass

from analytic.core.arrays import FloatArray
from ranslice_gym.tasks.periodic.rewards import Period


@dataclass(frozen=True)
class QuotaPeriod(Period):
    """One step of `RanSliceQuotaEnv`, as a reward function of your own sees it.

    It has the attributes of a `Period`, so one function serves both periodic tasks. Here `channels`
    is the maximum ratio times the cell's channels, `channel_use` is the PRB utilisation, and
    nothing is `reassigned`. Every array has a row per slice.

    Attributes:
        min_ratio: The minimum that held, in percent of the carrier.
        max_ratio: The maximum that held, in percent.
        prb_utilisation: The slice's mean share of its carrier, from 0 to 1.
        user_throughput_mbps: Its served volume over its users' active time, in Mbit/s.
        active_users: Its mean number of flows.
        buffered_mbit: The Mbit that its flows have left at the period's end.
        oldest_delay_s: The age of its oldest flow then, in seconds.
        neighbour_power: Each strong neighbour's received power over the serving cell's, summed
            over those flows. It has a column per neighbour.

    Example:
        >>> import gymnasium as gym
        >>> from ranslice_gym import QuotaPeriod
        >>> def spare_prbs(period: QuotaPeriod) -> float:
        ...     return 1 - period.prb_utilisation.sum()
        >>> env = gym.make("RanSliceQuota-OneGnb-v0", reward=spare_prbs)
        >>> observation, info = env.reset(seed=0)
        >>> 0 <= env.step(env.action_space.sample())[1] <= 1
        True
    """

    min_ratio: FloatArray
    max_ratio: FloatArray
    prb_utilisation: FloatArray
    user_throughput_mbps: FloatArray
    active_users: FloatArray
    buffered_mbit: FloatArray
    oldest_delay_s: FloatArray
    neighbour_power: FloatArray
