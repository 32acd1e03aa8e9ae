"""Each slice's distribution of flow counts, from how fast it was served at each count.

With Poisson arrivals and exponential sizes, lambda pi(n) = E[M | n + 1] pi(n + 1) under any policy
that does not know the sizes. Solving that leaves out the noise of the slice's own traffic.
"""

import numpy as np
from scipy.special import softmax

from analytic.core.arrays import FloatArray, IntArray
from analytic.metrics.intervals import EXTREMES, LEFT_OUT

# In mean flow times: the weight of the lower counts' rate in a count's own, and in the rate that it
# passes on. More would bias a large network, whose slices each see little.
_OWN_PRIOR, _PASSED_PRIOR, _PASSED_PRIOR_IF_ERRATIC = 0.1, 0.5, 5.0
_DRIFT_PER_COUNT = 0.25
# The log of the most that a correction changes the odds of a full slice against an empty one.
_MOST_TILT = 3.0


def balanced_distribution(
    arrival_rate: FloatArray,
    max_flows: IntArray,
    servers: IntArray,
    seconds: FloatArray,
    completions: FloatArray,
    is_steady: bool = False,
    extreme_rate: FloatArray | None = None,
) -> FloatArray:
    """A count that was seldom seen is served, for each flow, as fast as the counts below it.

    Args:
        servers: By slice, the count up to which more flows get more service.
        seconds, completions: The time at each count, and the completions that its service was
            worth. Shape (samples, slices, max K + 1).
        is_steady: Service never stops or crawls, so a few visits tell a count's rate.
        extreme_rate: For a bound, a server's rate that such counts drift towards. Shape
            (samples, slices).
    """
    counts = np.arange(seconds.shape[-1])
    busy = np.minimum(counts, servers[:, None])
    busy_s, log_weights = seconds * busy, np.zeros(seconds.shape)
    passed = (completions.sum(axis=-1) + 1e-12) / (busy_s.sum(axis=-1) + 1e-12)
    own_s = _OWN_PRIOR / passed
    passed_s = (_PASSED_PRIOR if is_steady else _PASSED_PRIOR_IF_ERRATIC) / passed
    for count in counts[1:]:
        done, spent_s = completions[..., count].clip(0), busy_s[..., count]
        if extreme_rate is not None:
            passed = passed * (extreme_rate / passed) ** _DRIFT_PER_COUNT
        rate = (done + own_s * passed) / (spent_s + own_s)
        passed = ((done + passed_s * passed) / (spent_s + passed_s)).clip(1e-100)
        # One short visit with no service would else make the count all but a trap.
        rate = np.maximum(rate, passed / 2)
        step = np.log(arrival_rate / (rate * busy[:, count]))
        log_weights[..., count] = log_weights[..., count - 1] + step
    return softmax(np.where(counts <= max_flows[:, None], log_weights, -np.inf), axis=-1)


def without_bias(distribution: FloatArray, max_flows: IntArray) -> FloatArray:
    """Tilt each slice's samples, so that its mean count loses the bias that the jackknife finds.

    The balance is not linear in the measured rates. Its bias is small beside one slice's noise, but
    in a mean over many slices only the noise shrinks. `EXTREMES` are left as they are, so that a
    large correction widens the interval.
    """
    counts = np.arange(distribution.shape[-1])
    means = distribution @ counts
    bias = (len(means[LEFT_OUT]) - 1) * (means[LEFT_OUT].mean(axis=0) - means[0])
    variance = (distribution[0] * (counts - means[0, :, None]) ** 2).sum(axis=1)
    tilt = (-bias * max_flows / variance.clip(1e-100)).clip(-_MOST_TILT, _MOST_TILT)
    tilted = distribution * np.exp(tilt[:, None] * (counts / max_flows[:, None]).clip(max=1))
    tilted[EXTREMES] = distribution[EXTREMES]
    return tilted / tilted.sum(axis=-1, keepdims=True)
