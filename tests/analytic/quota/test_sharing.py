import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from analytic import Network, ScenarioError, load_scenario
from analytic.quota.carriers import Quotas, Rounding, carrier_shares, lone_cell, settled
from analytic.quota.resources import shared_carriers
from tests.builders import one_carrier, scenario

KEYS = ("dedicated_ratio", "min_ratio", "max_ratio")


@pytest.mark.parametrize(
    ("flows", "ratios", "priorities", "percent"),
    [
        ((1, 3, 0), [(0, 0, 100), (0, 0, 100), (10, 10, 100)], (0, 0, 0), (22.5, 67.5, 0)),
        ((1, 3, 2), [(0, 40, 100), (0, 0, 30), (0, 0, 100)], (0, 0, 0), (40, 30, 30)),
        ((1, 3, 2), [(0, 0, 50), (0, 0, 100), (0, 20, 100)], (2, 1, 0), (50, 30, 20)),
        ((0, 1, 0), [(0, 50, 100), (0, 0, 80), (0, 20, 100)], (0, 0, 0), (0, 80, 0)),
    ],
)
def test_shares_match_cases_worked_by_hand(flows, ratios, priorities, percent):
    slices = [
        dict(zip(KEYS, of_slice, strict=True)) | {"priority": priority}
        for of_slice, priority in zip(ratios, priorities, strict=True)
    ]
    resources = shared_carriers(Network(one_carrier(*slices)), 1)
    result = resources.shares(resources.own_decision(), np.array([flows]))
    assert 100 * result[0] == pytest.approx(percent)


def by_root_finding(flows, dedicated, least, most, priorities):
    shares = np.where(flows > 0, least, 0.0)
    for priority in sorted(set(priorities), reverse=True):
        rivals = (priorities == priority) & (flows > 0)
        room = 1 - dedicated[flows == 0].sum() - shares[~rivals].sum()

        def taken(per_flow, rivals=rivals):
            return np.clip(per_flow * flows, least, most)[rivals]

        if taken(1).sum() <= room:
            shares[rivals] = taken(1)
        elif taken(0).sum() < room:
            shares[rivals] = taken(brentq(lambda x, r=room: taken(x).sum() - r, 0, 1, xtol=1e-14))
    return shares


@settings(max_examples=300)
@given(st.integers(0, 2**32), st.integers(1, 6), st.sampled_from([1, 7, 25, 50]))
def test_shares_keep_every_quota_and_waste_nothing_whatever_the_action(seed, count, step):
    generator = np.random.default_rng(seed)
    dedicated = generator.dirichlet(np.ones(count + 1))[1:] * generator.integers(2, size=count)
    priorities, flows = generator.integers(3, size=count), generator.integers(4, size=count)
    cell, action = lone_cell(priorities, dedicated), generator.uniform(-1.5, 1.5, (1, 2 * count))
    ratios = settled(cell, Rounding(float(step), dedicated), action)
    (least, most), (shares,) = ratios[0], carrier_shares(cell, ratios, flows[None])
    busy, tiny = flows > 0, 1e-8
    assert ((dedicated <= least + tiny) & (least <= most) & (most <= 1)).all()
    assert least.sum() <= 1 + tiny
    assert not shares[~busy].any()
    assert ((least <= shares + tiny) & (shares <= most + tiny))[busy].all()
    room = 1 - dedicated[~busy].sum()
    assert shares.sum() == pytest.approx(min(room, most[busy].sum()), abs=tiny)
    expected = by_root_finding(flows, dedicated, least, most, priorities)
    assert shares == pytest.approx(expected, abs=tiny)


@pytest.mark.parametrize(
    ("step", "asked", "held"),
    [
        (1, [(33.4, 66.6), (0, 0)], [(33, 67), (10, 10)]),
        (10, [(44, 20), (26, 104)], [(40, 40), (30, 100)]),
        (30, [(0, 96), (0, 94)], [(0, 100), (10, 90)]),
        # Both give up a third of what is not dedicated.
        (1, [(75, 0), (70, 100)], [(50, 50), (50, 100)]),
    ],
)
def test_ratios_are_rounded_raised_and_scaled_down(step, asked, held):
    resources = shared_carriers(Network(one_carrier({}, {"dedicated_ratio": 10})), step)
    (result,) = resources.ratios(Quotas(*np.transpose([asked], (2, 0, 1))))
    assert pytest.approx(np.array(held)) == 100 * result.T


@pytest.mark.parametrize(
    ("slices", "message"),
    [
        ([{"dedicated_ratio": 30, "min_ratio": 20}], "dedicated_ratio: 30 is above min_ratio, 20"),
        ([{"min_ratio": 60, "max_ratio": 50}], "min_ratio: 60 is above max_ratio, 50"),
        ([{"dedicated_ratio": 60, "max_ratio": 50}], "dedicated_ratio: 60 is above max_ratio"),
        ([{"min_ratio": 60}, {"dedicated_ratio": 41}], 'cell "c".* add up to 101'),
        ([{"max_ratio": 101}], "max_ratio"),
        ([{"min_ratio": -1}], "min_ratio"),
        ([{"priority": 0.5}], "priority"),
    ],
)
def test_ratios_that_contradict_each_other_are_refused(slices, message):
    with pytest.raises(ScenarioError, match=message):
        load_scenario(one_carrier(*slices))


def test_only_a_scenario_with_quotas_gets_their_keys_and_format():
    document = load_scenario("hex-19").to_mapping()
    assert (document["format_version"], "priority" in document["slices"][0]) == (1, False)
    document["slices"][0]["priority"] = 2
    again = load_scenario(load_scenario(document).to_mapping())
    assert (again.format_version, again.slices[0].priority) == (3, 2)


@pytest.mark.parametrize("neighbours_channels", [(0, 20), (10, 30), (0, 60), (40, 60)])
@pytest.mark.parametrize("percent", [100, 25])
def test_a_cell_interferes_with_its_utilisation_and_its_overlap(neighbours_channels, percent):
    """The reference is the channel model: one wide channel, and a neighbour at less power."""
    starts = ((0, 20), neighbours_channels)
    resources = shared_carriers(Network(scenario(starts)), 1)
    quotas = Quotas(np.zeros((1, 2)), np.array([[100.0, percent]]))
    result = resources.service_rates(quotas, np.array([[2, 1]]))[0, 0]
    wide = scenario(((0,), neighbours_channels), widths=[40, 20])
    wide["cells"][1]["power_dbm"] += 10 * np.log10(percent / 100)
    expected = Network(wide).service_rates(np.ones((1, 3), bool))[0, 0]
    assert result == pytest.approx(expected, rel=2e-3)
