import numpy as np
import pytest

from analytic import InputError, Network, hexagonal_scenario
from analytic.event.allocators import lookup_table
from analytic.event.graph import channel_graph
from analytic.event.local_search import improve_locally
from tests.builders import scenario

NETWORKS = {
    "tabulated": lambda: Network(scenario(((0, 20), (5, 15, 25), (0, 30)), widths=[20, 10, 30])),
    "on demand": lambda: Network(hexagonal_scenario(12, seed=1)),
}


def weighted_service(network, flows, active):
    weights = channel_graph(network).flow_value[np.arange(network.num_slices), flows]
    return (weights * network.service_rates(active)).sum(axis=1)


def states(network):
    flows = np.random.default_rng(0).integers(4, size=(20, network.num_slices))
    return flows, lookup_table(network.rate_model, flows)


@pytest.mark.parametrize("kind", NETWORKS)
def test_a_channels_credit_is_the_difference_that_it_makes_to_the_whole(kind):
    network = NETWORKS[kind]()
    flows, active = states(network)
    credit = channel_graph(network).credit(flows, active)
    for channel in range(network.num_channels):
        is_it = np.arange(network.num_channels) == channel
        with_it, without = (
            weighted_service(network, flows, a) for a in (active | is_it, active & ~is_it)
        )
        expected = (with_it - without) * (flows[:, network.slice_of_channel[channel]] > 0)
        np.testing.assert_allclose(
            (credit.gain - credit.harm)[:, channel], expected, atol=2e-4 * credit.gain.max()
        )


def test_edges_join_overlapping_channels_and_the_nearest_are_strongest():
    network = Network(hexagonal_scenario(19, channels=2))
    graph = channel_graph(network)
    source, target = graph.edge_index
    assert (source % 2 == target % 2).all()
    into_centre = graph.coupling[target == 0]
    assert len(into_centre) == 18
    assert into_centre[:6].min() > 3 * into_centre[6:].max() > 0


def test_credit_refuses_a_state_that_cannot_be():
    graph = channel_graph(Network(scenario()))
    with pytest.raises(InputError, match=r"active must have shape \(1, 4\)"):
        graph.credit([[1, 1]], [[True]])
    with pytest.raises(InputError, match="from 0 to each slice's max_flows"):
        graph.credit([[1, 9]], [[True] * 4])


@pytest.mark.parametrize("kind", NETWORKS)
def test_no_single_swap_improves_on_the_local_search(kind):
    network = NETWORKS[kind]()
    flows, active = states(network)
    weights = channel_graph(network).flow_value[np.arange(network.num_slices), flows]
    before = weighted_service(network, flows, active)
    improve_locally(network.rate_model, network.groups[0], flows, weights, False, active)
    best = weighted_service(network, flows, active)
    assert (best >= before * (1 - 1e-6)).all()
    assert (best > 1.001 * before).any()
    owner = network.slice_of_channel
    for one, other in np.argwhere(owner[:, None] == owner) if kind == "on demand" else ():
        swapped = active.copy()
        swapped[:, [one, other]] = active[:, [other, one]]
        assert (weighted_service(network, flows, swapped) <= best * (1 + 1e-4)).all()
