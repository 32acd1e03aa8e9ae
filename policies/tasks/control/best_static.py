"""The best division that never changes: by enumeration where small, else by local search."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import combinations, permutations, product

import numpy as np

from analytic.core.arrays import IntArray
from analytic.divisions.pools import OFF, Division, ResourcePools
from analytic.divisions.scores import own_division
from analytic.divisions.shares import deal
from analytic.solvers.periodic import joint_space
from analytic.solvers.periodic_optimum import best_static_decision, can_enumerate
from policies.tasks.periodic.baselines import BestFixed
from policies.tasks.periodic.judges import Judge, Solved, Tuning, confirmed, judge_for
from policies.tasks.periodic.least_spectrum import least_spectrum


class BestStatic(BestFixed):
    home_task = "control"

    def _search(self, tuning: Tuning) -> Division:
        return _best_static(tuning)


@lru_cache(maxsize=16)
def _best_static(tuning: Tuning) -> Division:
    resources = tuning.resources
    start = own_division(resources)
    if not len(joint_space(resources).slices) and tuning.schedule is None:
        return start
    if tuning.is_solved and can_enumerate(resources):
        return best_static_decision(resources, start)
    if tuning.max_violations:
        return least_spectrum(
            tuning,
            _best_static(replace(tuning, max_violations=None)),
            partial(_best_amounts, resources),
            lambda judge, own: _polished(resources, judge, [own]),
        )
    judge = judge_for(tuning)
    dealt = _best_lengths(resources, judge, start.lengths(resources.network.num_slices))
    best = _polished(
        resources, Solved(resources) if tuning.is_quickly_solved else judge, [start, dealt]
    )
    if tuning.is_solved:
        return best
    # Now that each slice has channels that suit it, a change of their number tells more.
    return confirmed(tuning, [best, _best_amounts(resources, judge_for(tuning), best)])


def _best_lengths(resources: ResourcePools, judge: Judge, lengths: IntArray) -> Division:
    """Move a channel between two slices in all cells at once, and keep it where the cell gains."""
    claims, pools = resources.pools.claims, range(len(resources.cell_names))
    members = [resources.members(pool) for pool in pools]
    costs, is_gaining, reserve = judge(deal(resources, lengths)), True, judge.trials_left / 3
    while is_gaining:
        is_gaining = False
        for giver, taker in permutations(range(max(map(len, members))), 2):
            tried = lengths.copy()
            for own in members:
                if max(giver, taker) < len(own):
                    source, target = own[giver], own[taker]
                    has_spare = tried[0, source] > claims["least"][source]
                    if has_spare and tried[0, target] < claims["most"][target]:
                        tried[0, [source, target]] += [-1, 1]
            if judge.trials_left <= reserve or (tried == lengths).all():
                continue
            gains = (judge(deal(resources, tried)) < costs)[resources.pool_of_slice]
            if (gains & (tried != lengths)).any():
                lengths, is_gaining = np.where(gains, tried, lengths), True
                costs = judge(deal(resources, lengths))
    return deal(resources, lengths)


def _best_amounts(resources: ResourcePools, judge: Judge, best: Division) -> Division:
    """Switch a channel off or on, or hand it over, in all cells at once or in those that gain."""
    pools, is_gaining = range(len(resources.cell_names)), True
    ranks = range(max(len(resources.members(pool)) for pool in pools))
    pool_of_channel = resources.pool_of_slice[resources.network.slice_of_channel]
    while is_gaining:
        is_gaining = False
        for giver, taker in (
            *product(ranks, [OFF]),
            *product([OFF], ranks),
            *permutations(ranks, 2),
        ):
            if judge.trials_left <= 0:
                return best
            everywhere = best.rows([0])
            for pool in pools:
                _hand_over(resources, everywhere, pool, giver, taker)
            gains = (judge(everywhere) < judge(best))[pool_of_channel]
            somewhere = Division(*np.where(gains, everywhere, best))
            found = min(best, everywhere, somewhere, key=lambda own: judge(own).sum())
            best, is_gaining = found, is_gaining or found is not best
    return best


def _hand_over(
    resources: ResourcePools, division: Division, pool: int, giver: int, taker: int
) -> None:
    """The giver's last channel, if the limits allow. Each is a slice's rank there, or `OFF`."""
    claims, members = resources.pools.claims, resources.members(pool)
    if max(giver, taker) >= len(members):
        return
    (holder,), (position,), (lengths,) = *division, division.lengths(len(claims))
    giver, taker = (OFF if rank == OFF else members[rank] for rank in (giver, taker))
    channels = resources.channels(pool)[holder[resources.channels(pool)] == giver]
    if giver != OFF:
        has_spare = lengths[giver] > claims["least"][giver]
        channels = channels[(position[channels] == lengths[giver] - 1) & has_spare]
    if taker != OFF:
        may_hold = resources.reslice | (resources.network.slice_of_channel[channels] == taker)
        channels = channels[may_hold & (lengths[taker] < claims["most"][taker])]
    holder[channels[:1]], position[channels[:1]] = taker, OFF if taker == OFF else lengths[taker]


def _polished(resources: ResourcePools, judge: Judge, starts: list[Division]) -> Division:
    """Make any one change that helps the whole network, until none does or the budget is spent."""
    least, best = min(((judge(start).sum(), start) for start in starts), key=lambda pair: pair[0])
    generator, settled, pool = np.random.default_rng(0), 0, 0
    while settled < len(resources.cell_names):
        settled, pool = settled + 1, (pool + 1) % len(resources.cell_names)
        share = max(judge.trials_left // len(resources.cell_names), 1)
        for _, tried in zip(
            range(int(share)), _changes(resources, best, pool, generator), strict=False
        ):
            if judge.trials_left <= 0:
                return best
            if (cost := judge(tried).sum()) < least - 1e-9 * abs(least):
                least, best, settled = cost, tried, 0
                break
    return best


def _changes(
    resources: ResourcePools, division: Division, pool: int, generator: np.random.Generator
) -> Iterator[Division]:
    """A channel goes to the end of another list or off, or else two channels trade places."""
    claims, owner = resources.pools.claims, resources.network.slice_of_channel
    (holder,), (position,), (lengths,) = *division, division.lengths(len(claims))
    channels, members = resources.channels(pool), resources.members(pool)

    def may_hold(taker: int, channel: int) -> bool:
        return taker == OFF or resources.reslice or owner[channel] == taker

    def changed(chosen: list[int], holders: Sequence[int], positions: Sequence[int]) -> Division:
        tried = division.rows([0])
        tried.holder[0, chosen], tried.position[0, chosen] = holders, positions
        return tried

    for channel in generator.permutation(channels):
        giver = holder[channel]
        if giver == OFF or position[channel] == lengths[giver] - 1 >= claims["least"][giver]:
            for taker in (*members[lengths[members] < claims["most"][members]], OFF):
                if taker != giver and may_hold(taker, channel):
                    yield changed([channel], [taker], [OFF if taker == OFF else lengths[taker]])
    for first, second in generator.permutation(list(combinations(channels, 2))):
        is_valid = may_hold(holder[first], second) and may_hold(holder[second], first)
        if is_valid and max(holder[first], holder[second]) != OFF:
            yield changed([second, first], holder[[first, second]], position[[first, second]])
