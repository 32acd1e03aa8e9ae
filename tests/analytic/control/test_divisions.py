import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from analytic import InputError, Network, ScenarioError, hexagonal_scenario, load_scenario
from analytic.control import max_weight
from analytic.control.divisions import Division
from analytic.control.resources import resource_pools
from analytic.queueing.single_queue import zero_interference
from tests.builders import changed, shared_cells


def limited(seed):
    generator = np.random.default_rng(seed)
    document = hexagonal_scenario(2, slices_per_cell=3, channels=2).to_mapping()
    for slice_ in document["slices"]:
        least = int(generator.integers(3))
        slice_ |= {"min_channels": least, "max_channels": least + int(generator.integers(1, 4))}
    return Network(document)


def assert_valid(resources, division):
    network = resources.network
    slices, owner = network.scenario.slices, network.slice_of_channel
    for holder, position in zip(*division, strict=True):
        for index, slice_ in enumerate(slices):
            listed = np.flatnonzero(holder == index)
            assert slice_.min_channels <= len(listed) <= slice_.max_channels
            assert sorted(position[listed]) == list(range(len(listed)))
            assert {slices[other].cell for other in owner[listed]} <= {slice_.cell}
            assert resources.reslice or (owner[listed] == index).all()


@given(st.integers(0, 1000), st.booleans())
def test_every_action_gives_a_division_within_the_limits(seed, reslice):
    resources, generator = resource_pools(limited(seed), reslice), np.random.default_rng(seed)
    scores = generator.normal(size=(10, len(resources.bids))).round(1).astype(np.float32)
    assert_valid(resources, resources.divide_by_scores(scores))
    assert_valid(resources, resources.divide_by_shares(generator.normal(size=(10, 8)).clip(0)))
    flows = generator.integers(0, 5, (10, 6))
    assert_valid(
        resources, max_weight.heaviest_division(resources, flows, generator.random((10, 6)))
    )


@pytest.mark.parametrize(("reslice", "count"), [(True, 18**2), (False, 4**2)])
def test_scores_express_every_division(reslice, count):
    resources = resource_pools(Network("two-cells"), reslice)
    divisions = resources.every_decision
    assert resources.decision_count == len(np.unique(np.hstack(divisions), axis=0)) == count
    np.testing.assert_array_equal(
        resources.divide_by_scores(resources.scores(divisions)), divisions
    )


def test_the_own_division_is_the_scenarios_in_the_order_listed():
    holder, position = resource_pools(Network("two-cells"), True).own_decision()
    assert (holder.tolist(), position.tolist()) == ([[0, 1, 1, 2, 2, 3]], [[0, 0, 1, 0, 1, 0]])


def test_whole_shares_are_met_exactly_and_neighbours_start_on_different_channels():
    network = Network(hexagonal_scenario(3, slices_per_cell=2, channels=3))
    division = resource_pools(network, True).divide_by_shares(np.array([[1, 3] * 3 + [2] * 3]))
    assert division.lengths(6).tolist() == [[1, 3] * 3]
    start_mhz = np.concatenate([s.channel_starts_mhz for s in network.scenario.slices])
    assert len(set(start_mhz[division.position[0] == 0])) == 6


@pytest.mark.parametrize("seed", range(3))
def test_a_lent_channel_has_the_rate_that_it_would_have_if_it_were_owned(seed):
    document = shared_cells(seed, hot_spots=True)
    resources = resource_pools(Network(document), True)
    holder = np.array([1, 0, 0, 3, 3, 2])
    starts = np.concatenate([slice_["channel_starts_mhz"] for slice_ in document["slices"]])
    for index, slice_ in enumerate(document["slices"]):
        slice_["channel_starts_mhz"] = starts[holder == index].tolist()
    division = Division(*np.array([[holder], [[0, 0, 1, 0, 1, 0]]], np.int16))
    expected = Network(document).service_rates(np.ones((1, 6), bool))
    assert resources.service_rates(division, np.full((1, 4), 2)) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(3))
def test_the_local_search_comes_close_to_the_enumeration(seed, monkeypatch):
    network = Network(shared_cells(seed))
    resources = resource_pools(network, True)
    flows = np.random.default_rng(seed).integers(0, network.max_flows + 1, (200, 4))
    weights = zero_interference(network).flow_value[range(4), flows]
    sums = []
    for most in (10**6, 0):
        monkeypatch.setattr(max_weight, "MAX_ENUMERATED", most)
        division = max_weight.heaviest_division(resources, flows, weights)
        sums.append((resources.service_rates(division, flows) * weights).sum(axis=1))
    assert (sums[1] <= sums[0] * (1 + 1e-9)).all()
    assert sums[1].sum() > 0.95 * sums[0].sum()


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"min_channels": 2}, "add up to 4"), ({"min_channels": 2, "max_channels": 1}, "above max")],
)
def test_limits_that_no_division_can_meet_are_refused(keys, message):
    with pytest.raises(ScenarioError, match=message):
        load_scenario(changed("two-cells", **keys))


def test_a_minimum_above_a_slices_own_channels_needs_reslice():
    document = load_scenario("two-cells").to_mapping()
    document["slices"][0]["min_channels"] = 2
    network = Network(document)
    assert resource_pools(network, True).own_decision().lengths(4).tolist() == [[2, 1, 2, 1]]
    with pytest.raises(InputError, match=r"west-web.*allow reslice"):
        resource_pools(network, False)
