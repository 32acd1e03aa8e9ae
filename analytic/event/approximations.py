"""The paper's two approximations: its Algorithm 1, and averaged interference.

With M_s = 1 in an empty slice, and e_s one more flow in slice s:

    Phi(n)     ~  prod_s prod_{x < n_s} (lambda_s / b_{s,x})  /  prod_s M_s(n)
    beta_s(n)  =  M_s(n) prod_{t != s} M_t(n) / M_t(n + e_s)
    b_{s,x}   <-  E[beta_s^2] / E[beta_s], under Phi given n_s = x
"""

import math
from collections.abc import Callable

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.core.errors import MethodError
from analytic.network.network import Network, carriers
from analytic.network.radio.rate_kernels import add_interference, channel_rates_mbps, mean_rate_mbps
from analytic.network.scenario.spectrum import cell_radio
from analytic.queueing.occupancy import Occupancy, SolvedGroup, solved_occupancy
from analytic.queueing.single_queue import stationary_occupancy
from analytic.queueing.state_space import StateSpace, product_over_slices, solvable_spaces

# Of Algorithm 1, from b = 1.
ROUNDS = 20
# The largest relative change of a correction, in the last round, that counts as converged.
_TOLERANCE = 1e-4
# The formula for "random" goes through every on-off pattern of a channel's interferers.
_MAX_INTERFERERS = 16
# Averaged interference is cheap, so it is iterated until only rounding is left.
_ACTIVITY_TOLERANCE, _MAX_ROUNDS = 1e-9, 2_000


def solve_algorithm1(
    network: Network, service_rates: Callable[[StateSpace], FloatArray], separable: bool = True
) -> Occupancy:
    """The residual is Var[beta] / E[beta^2], averaged over a slice's counts, in the worst slice."""
    groups = [_solve(space, service_rates(space)) for space in solvable_spaces(network, separable)]
    return solved_occupancy("algorithm1", network, groups)


def _solve(space: StateSpace, service: FloatArray) -> SolvedGroup:
    base, first_moments, second_moments = _weighted_betas(space, service)
    log_rates = np.log(space.network.arrival_rate[space.slices])
    log_corrections = [np.zeros(size - 1) for size in space.shape]

    def log_factors() -> list[FloatArray]:
        pairs = zip(log_rates, log_corrections, strict=True)
        return [np.append(0, np.cumsum(log_rate - correction)) for log_rate, correction in pairs]

    for _ in range(ROUNDS):
        given_count = _conditional_sums(log_factors())
        previous = log_corrections
        firsts = [given_count(axis, table)[:-1] for axis, table in enumerate(first_moments)]
        seconds = [given_count(axis, table)[:-1] for axis, table in enumerate(second_moments)]
        log_corrections = [np.log(b / a) for a, b in zip(firsts, seconds, strict=True)]
    change = max(np.abs(a - b).max() for a, b in zip(log_corrections, previous, strict=True))
    masses = [given_count(axis, base)[:-1] for axis in range(len(space.shape))]
    given_count = _conditional_sums(log_factors())
    marginals, residuals = [], []
    for axis, log_factor in enumerate(log_factors()):
        log_weight = log_factor + np.log(given_count(axis, base))
        weight = np.exp(log_weight - log_weight.max())
        marginals.append(weight / weight.sum())
        misfit = 1 - (firsts[axis] / seconds[axis]) * (firsts[axis] / masses[axis])
        arrivals_see = np.exp(log_weight[:-1] - log_weight[:-1].max())
        residuals.append(max(0.0, float(np.average(misfit, weights=arrivals_see))))
    return SolvedGroup(space.slices, marginals, bool(change <= _TOLERANCE), max(residuals))


def _weighted_betas(
    space: StateSpace, service: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """1 / prod M up to a constant, and that times beta_s and beta_s^2. It overwrites `service`."""
    log_base = np.zeros(space.size)
    for rates, size, stride in zip(service, space.shape, space.strides, strict=True):
        rates.reshape(-1, size, stride)[:, 0] = 1
        if not rates.all():
            raise MethodError(
                'the method "algorithm1" divides by service rates, so it cannot take a policy '
                'that idles a whole slice. Use the method "exact" instead.'
            )
        log_base -= np.log(rates)
    base = np.exp(log_base - log_base.max())
    second_moments = np.zeros_like(service)
    for rates, second, stride in zip(service, second_moments, space.strides, strict=True):
        # beta_s(n) = M_s(n + e_s) base(n + e_s) / base(n). Where n_s is full, it is never read.
        rates[:-stride] = rates[stride:] * base[stride:]
        np.multiply(rates, rates / base, out=second)
    return base, service, second_moments


def _conditional_sums(log_factors: list[FloatArray]) -> Callable[[int, FloatArray], FloatArray]:
    """Sums a table over all slices but one, each weighted by its factor of Phi.

    Leaving the slice's own factor out keeps the sums finite even at counts that are never seen.
    """
    factors = [np.exp(log_factor - log_factor.max()) for log_factor in log_factors]

    def given_count(axis: int, table: FloatArray) -> FloatArray:
        before = product_over_slices(factors[:axis])
        after = product_over_slices(factors[axis + 1 :])
        if len(before) > len(after):
            return (before @ table.reshape(len(before), -1)).reshape(-1, len(after)) @ after
        return before @ (table.reshape(-1, len(after)) @ after).reshape(len(before), -1)

    return given_count


def check_formula_applies(network: Network) -> None:
    channels = network.rate_model.channels
    most = (channels["end_overlap"] - channels["first_overlap"]).max()
    if most > _MAX_INTERFERERS:
        raise MethodError(
            f"{network.scenario.name}: a channel has {most} interferers, and the paper's formula "
            f'for "random" takes at most {_MAX_INTERFERERS}. Use the method "simulation" instead.'
        )


def random_service_rates(space: StateSpace) -> FloatArray:
    """M_s(n), shape (slices, states): harmonic over patterns, arithmetic over channels."""
    network, busy_space = space.network, space.without_waiting()
    rates = np.zeros((len(space.slices), *busy_space.shape))
    busy = np.indices(busy_space.shape, sparse=True)
    for axis, index in enumerate(space.slices):
        for channel in np.flatnonzero(network.slice_of_channel == index):
            rates[axis] += 1 / _mean_inverse_rate(busy_space, int(channel))
        rates[axis] *= busy[axis] / (network.channel_count[index] * network.flow_size_mbit[index])
    return space.with_waiting(rates.reshape(len(space.slices), -1))


def _mean_inverse_rate(busy_space: StateSpace, channel: int) -> FloatArray:
    """By the busy count of each slice; the axis of one that does not overlap has length 1."""
    network = busy_space.network
    others = network.interferers(channel)
    others = others[np.isin(network.slice_of_channel[others], busy_space.slices)]
    active = np.zeros((2 ** len(others), network.num_channels), bool)
    active[:, others] = np.arange(len(active))[:, None] >> np.arange(len(others))[::-1] & 1
    overlapping = [int((network.slice_of_channel[others] == s).sum()) for s in busy_space.slices]
    inverse = 1 / channel_rates_mbps(network.rate_model, np.array([channel]), active)
    inverse = inverse.reshape([2**count for count in overlapping])
    for axis, count in enumerate(overlapping):
        if count:
            channels = int(network.channel_count[busy_space.slices[axis]])
            chances = _pattern_chances(channels, count, busy_space.shape[axis])
            inverse = np.moveaxis(np.tensordot(chances, inverse, (1, axis)), 0, axis)
    return inverse


def _pattern_chances(channels: int, overlapping: int, busy_counts: int) -> FloatArray:
    """For each busy count, the hypergeometric chance of each on-off pattern of some channels."""
    chances = np.zeros((busy_counts, 2**overlapping))
    for busy, pattern in np.ndindex(chances.shape):
        if (elsewhere := busy - pattern.bit_count()) >= 0:
            ways = math.comb(channels - overlapping, elsewhere)
            chances[busy, pattern] = ways / math.comb(channels, busy)
    return chances


def solve_averaged_interference(network: Network) -> Occupancy:
    """Under random allocation. It starts from silence, so it finds the lightest fixed point."""
    slices = np.arange(network.num_slices)
    busy = [np.arange(network.max_flows[s] + 1).clip(max=network.channel_count[s]) for s in slices]
    activity = np.zeros(network.num_slices)
    for _ in range(_MAX_ROUNDS):
        service = [busy[s] * _flow_rate(network, s, activity) for s in range(len(slices))]
        marginals = list(map(stationary_occupancy, network.arrival_rate, service))
        previous = activity
        activity = np.array([marginals[s] @ busy[s] for s in slices]) / network.channel_count
        change = float(np.abs(activity - previous).max())
        if change <= _ACTIVITY_TOLERANCE:
            break
    group = SolvedGroup(slices, marginals, change <= _ACTIVITY_TOLERANCE, change)
    return solved_occupancy("averaged-interference", network, [group])


def _flow_rate(network: Network, index: int, activity: FloatArray) -> float:
    """Flows per second on the slice's mean channel, if each slice's channels are on that often."""
    rate_model, cell = network.rate_model, network.scenario.cells[carriers(network)[0][index]]
    slice_ = rate_model.slices[index]
    locations = rate_model.locations[slice_.first_location : slice_.end_location]
    channels = range(slice_.first_channel, slice_.end_channel)
    inverse_sinr = np.tile(slice_.noise_to_signal * locations["relative_loss"], (len(channels), 1))
    for channel, row in zip(channels, inverse_sinr, strict=True):
        add_interference(rate_model, channel, activity[network.slice_of_channel], row)
    width_mhz = network.scenario.slices[index].channel_width_mhz
    radio = cell_radio(network.scenario.radio, cell)
    weights = np.diff(locations["cumulative"], prepend=0)
    return mean_rate_mbps(radio, width_mhz, inverse_sinr, weights).mean() / slice_.flow_size_mbit
