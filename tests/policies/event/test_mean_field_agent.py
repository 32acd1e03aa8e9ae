import json

import numpy as np
import pytest
import torch

import policies
from analytic import Network, hexagonal_scenario, load_scenario
from analytic.event.graph import channel_graph
from analytic.event.scores import active_channels
from analytic.network.radio import rate_tables
from policies.agents.event.inputs import as_scores
from policies.agents.event.mean_field import FieldInputs, MeanFieldActor, edges_of
from policies.agents.event.mean_field_rounds import _FIELD, _TOLD, CompiledField
from policies.training.settings import config_for
from ranslice_gym.sb3 import RanSliceVecEnv
from tests.analytic.network.radio.brute_force import on_area
from tests.builders import apart, scenario, shared_cells

TOY = load_scenario(scenario(load=1.2))


def visited(source, count=8):
    envs = RanSliceVecEnv(count, source, observe_channels=True)
    envs.seed(0)
    envs.reset()
    scores = np.random.default_rng(0).uniform(-1, 1, (40, count, envs.network.num_channels))
    observations = [envs.step(own)[0] for own in scores][-1]
    return envs.network, observations, envs.engine.state.flows.copy()


def actor_for(network, depth=10):
    torch.manual_seed(0)
    return MeanFieldActor(16, depth), FieldInputs(network)


@pytest.mark.parametrize("seed", [1, 2])
def test_the_compiled_messages_are_torchs(seed):
    network, observations, flows = visited(shared_cells(seed), count=1)
    (actor, inputs), counts = actor_for(network), flows[0, network.slice_of_channel]
    with torch.no_grad():
        # With no step and no pull, every chance stays as it starts.
        actor.schedule[:, 0] = torch.tensor([-1.0, 0, 0, 0, 0, -50, 0, 0, 0])
    actor.depth, inputs.rounds_factor = 1, 1
    compiled = CompiledField(actor, inputs, idle=True)
    compiled(observations)
    chances, found = compiled._scratch[0][[_TOLD, _FIELD], : len(counts)]
    earning = compiled._graph.earning[np.arange(len(counts)), counts]
    given = (torch.tensor(own)[:, None] for own in (earning, chances))
    gain, harm = (own.detach().numpy()[counts > 0, 0] for own in actor(inputs, *given))
    assert harm.max() > 0.03 * gain.max()
    assert found[counts > 0] == pytest.approx(gain - harm, abs=0.003 * float(gain.max()))


def test_in_a_crowded_centre_the_background_has_edges_too(monkeypatch):
    monkeypatch.setattr(rate_tables, "MAX_NEIGHBOURS", 1)
    monkeypatch.setattr(rate_tables, "STRONGEST_NEIGHBOURS", 1)
    monkeypatch.setattr(rate_tables, "MAX_TABULATED_INTERFERERS", 0)
    cells = [{"name": f"c{n}", "x_m": 50 + 90 * n, "y_m": 200, "power_dbm": 43} for n in range(4)]
    network = Network(on_area(cells, [[0, 0], [400, 0], [400, 400], [0, 400]]))
    found, near = edges_of(network), len(channel_graph(network).coupling)
    assert near < len(found.source) == len({*zip(found.source, found.target, strict=True)}) == 12
    only, rows = np.eye(network.num_channels, dtype=bool), np.arange(len(found.source))
    alone, slowed = (
        network.service_rates(active)[rows, network.slice_of_channel[found.target]]
        for active in (only[found.target], only[found.target] | only[found.source])
    )
    assert found.losses[0] == pytest.approx(np.log(alone / slowed), abs=1e-4)


def test_a_channels_harm_is_what_its_switching_on_takes_from_the_others():
    network = Network(shared_cells(1))
    (actor, inputs), channels = actor_for(network), network.num_channels
    generator = torch.Generator().manual_seed(0)
    earning, chances = torch.rand(2, channels, 1, generator=generator).expand(2, -1, channels)
    alone = torch.eye(channels)
    on, off = (actor(inputs, earning, chances * (1 - alone) + own * alone)[0] for own in (1, 0))
    taken = ((off - on) * chances * (1 - alone)).sum(0)
    torch.testing.assert_close(
        actor(inputs, earning, chances)[1][:, 0], taken, atol=1e-5, rtol=1e-4
    )


@pytest.mark.parametrize("idle", [False, True])
@pytest.mark.parametrize(
    "source", [apart(), hexagonal_scenario(1, channels=40)], ids=["apart", "one wide cell"]
)
def test_with_no_interference_it_serves_every_flow_and_moves_none(source, idle):
    network, observations, flows = visited(source)
    actor = policies.load_policy("generalist", source).module
    inputs = FieldInputs(network)
    scores = as_scores(CompiledField(actor, inputs, idle)(observations))
    active = active_channels(network.rate_model, flows, scores, idle)
    served = np.add.reduceat(active, inputs.first_channel[:-1], axis=1, dtype=int)
    np.testing.assert_array_equal(served, np.minimum(flows, network.channel_count))
    assert active[observations[:, inputs.on_entries] > 0].all()


def test_two_like_slices_on_one_channel_part():
    grid = hexagonal_scenario(2, channels=2)
    network, agent = Network(grid), policies.load_policy("generalist", grid).module
    top = network.max_flows[0]
    observations = np.float32([[*(np.arange(top) < 1)] * 2 + [1, 0, 1, 0]])
    logits = CompiledField(agent, FieldInputs(network), idle=False)(observations)[0]
    assert logits[:2].argmax() != logits[2:].argmax()


def test_the_generalist_predicts_the_credit_on_a_network_that_it_never_saw():
    network, observations, flows = visited(hexagonal_scenario(6, reuse="fractional", seed=5))
    actor = policies.load_policy("generalist", network.scenario).module
    inputs = FieldInputs(network)
    is_on, slices = observations[:, inputs.on_entries] > 0, np.arange(network.num_slices)
    credit = channel_graph(network).credit(flows, is_on)
    earning = inputs.flow_value[slices, flows][:, network.slice_of_channel] * inputs.clear_rate
    found = actor(inputs, *(torch.tensor(own.T, dtype=torch.float32) for own in (earning, is_on)))
    for own, wanted in zip(found, (credit.gain, credit.harm), strict=True):
        errors = np.abs(own.detach().numpy().T - wanted)[credit.gain > 0]
        assert errors.sum() < 0.1 * wanted.sum()


@pytest.mark.parametrize(
    ("settings", "network"),
    [
        ({}, "mean-field"),
        ({"random_layouts": True}, "mean-field"),
        ({"network": "mean-field"}, "mean-field"),
        ({"algo": "graph-pg", "network": "graph"}, "graph"),
    ],
)
def test_it_is_the_default_network_of_graph_pg(settings, network):
    config = config_for(Network("hex-7"), settings)
    assert (config.algo, config.settings["network"]) == ("graph-pg", network)


@pytest.mark.parametrize(("network", "version"), [("mean-field", 3), ("graph", 2)])
def test_an_agent_has_the_lowest_format_and_is_fine_tuned_as_what_it_is(network, version):
    first = policies.train(TOY, algo="graph-pg", network=network, steps=64, report=False)
    assert json.loads((first.folder / "agent.json").read_text())["format_version"] == version
    for asked in (None, "graph", "auto"):
        run = policies.train(TOY, start_from=first.folder, network=asked, steps=64, report=False)
        assert run.agent.shape == first.agent.shape
