import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import policies
from analytic import Network, ResultWarning, ScenarioError, load_scenario, save_scenario
from tests.builders import ROOT, scenario


def short(cells=2, **radio):
    """Two slices that name neither cell nor channels."""
    document = scenario([(0,)] * cells, **{"prbs": 100} | radio)
    tenant = {"provider": "sp1", "max_flows": 3}
    return document | {"slices": [tenant | {"name": name, "mvno": name} for name in "ab"]}


def bands(document):
    slices = load_scenario(document).slices
    return {s.name: (s.cell, *s.channel_starts_mhz, s.channel_width_mhz) for s in slices}


def test_slices_stand_in_every_cell_on_equal_parts_of_its_carrier():
    document = short()
    document["cells"][1] |= {"prbs": 25, "subcarrier_spacing_khz": 30}
    assert list(bands(document).items()) == [
        ("cell1-a", ("cell1", 0, 9)),
        ("cell1-b", ("cell1", 9, 9)),
        ("cell2-a", ("cell2", 0, 4.5)),
        ("cell2-b", ("cell2", 4.5, 4.5)),
    ]
    assert list(bands(short(cells=1))) == ["a", "b"]


def test_a_short_file_scores_as_the_one_that_spells_everything_out():
    document = short()
    spelt = scenario([(0,)] * 2, power_bandwidth_mhz=18)
    keys = ("cell", "channel_starts_mhz", "channel_width_mhz")
    spelt["slices"] = [
        slice_
        | dict(zip(keys, (cell, [start], 9), strict=True))
        | {"name": f"{cell}-{slice_['name']}"}
        for cell in ("cell1", "cell2")
        for slice_, start in zip(document["slices"], (0, 9), strict=True)
    ]
    actual, expected = (policies.evaluate(each, "lt")[0].slices for each in (document, spelt))
    assert actual == expected
    assert (load_scenario(document).format_version, load_scenario(spelt).format_version) == (3, 1)


def test_a_slice_with_no_channels_takes_the_widest_free_stretch():
    document = short(cells=1)
    document["slices"][0] |= {"channel_width_mhz": 2, "channel_starts_mhz": [1, 15]}
    assert bands(document)["b"] == ("cell1", 3, 12)
    document["slices"][0]["channel_starts_mhz"] = [0]
    edited = load_scenario(document).to_mapping()
    edited["radio"]["prbs"] = 200
    assert bands(edited) == {"a": ("cell1", 0, 2), "b": ("cell1", 2, 34)}


def test_utilisation_is_of_the_stated_carrier_even_where_no_channel_covers_it():
    document = scenario([(0,)], widths=[4.5])
    (narrow,) = policies.evaluate(document, "lt")
    document["radio"] = {"prbs": 100, "power_bandwidth_mhz": 72}
    (wide,) = policies.evaluate(document, "lt")
    assert wide.network.prb_utilisation == pytest.approx(narrow.network.prb_utilisation / 4)


def test_a_saved_scenario_is_the_same_and_its_mapping_follows_an_edit_of_the_prbs():
    document = short(prbs=106)
    document["slices"][0] |= {"sst": 1, "sd": "00A1ff"}
    document["slices"][1] |= {"sst": 2, "sd": 7}
    loaded = load_scenario(document)
    assert [(s.sst, s.sd) for s in loaded.slices] == [(1, "00A1ff"), (2, 7)] * 2
    save_scenario(loaded, "copy.toml")
    assert load_scenario("copy.toml") == loaded
    edited = loaded.to_mapping()
    edited["radio"]["prbs"] = 50
    assert bands(edited) == bands(short(prbs=50))
    assert load_scenario(edited).radio.power_bandwidth_mhz == 9


@pytest.mark.parametrize(
    ("radio", "keys", "cause"),
    [
        ({"prbs": None}, {}, "channel_starts_mhz: missing. Give them, or give cell"),
        ({"prbs": 0}, {}, "prbs: 0 is too small"),
        ({"subcarrier_spacing_khz": 20}, {}, "15, 30, 60"),
        ({}, {"channel_width_mhz": 5}, "channel_starts_mhz: missing"),
        ({}, {"channel_starts_mhz": [0]}, "channel_width_mhz: missing"),
        ({}, {"channel_width_mhz": 5, "channel_starts_mhz": [14]}, "run from 0 to 18 MHz"),
        ({}, {"channel_width_mhz": 9, "channel_starts_mhz": [0, 9]}, "no room left"),
        ({}, {"name": "x" * 198}, "over 200 letters"),
        ({}, {"sst": 256}, "sst: 256 is too large"),
        ({}, {"sd": "12345g"}, "sd: expected six hexadecimal digits"),
        ({}, {"sd": 2**24}, "sd: expected six hexadecimal digits"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(radio, keys, cause):
    document = short(**radio)
    document["slices"][0] |= keys
    with pytest.raises(ScenarioError, match=cause):
        load_scenario(document)


def test_too_many_copies_are_refused():
    document = short()
    document["slices"] *= 1001
    with pytest.raises(ScenarioError, match="4,004 in all"):
        load_scenario(document)


def test_a_spacing_with_no_prbs_draws_a_warning():
    with pytest.warns(ResultWarning, match="subcarrier_spacing_khz: it has no effect without prbs"):
        load_scenario(scenario(subcarrier_spacing_khz=30))


def test_the_manuals_short_file_has_two_slices_in_each_of_three_cells():
    texts = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/scenarios.md").read_text("utf-8"), re.S)
    assert Network(tomllib.loads(texts[1])).num_slices == 6


@pytest.mark.parametrize("area", [{}, {"area": {"gains": "g.csv"}}])
def test_a_cell_spreads_its_power_over_its_own_prbs_whatever_the_others_have(area):
    Path("g.csv").write_text("x_m,y_m,cell1,cell2\n9,0,-125,-140\n300,0,-140,-125\n")
    rates_mbps = []
    for prbs in 25, 100:
        document = short(prbs=25, noise_rise_db=20) | area
        document["cells"][1]["prbs"] = prbs
        network = Network(document)
        both_on = network.service_rates(np.array([[1, 0, 1, 0]], bool))[0, 0]
        rates_mbps.append((network.clear_rate_mbps[0], both_on))
    assert rates_mbps[1][0] == pytest.approx(rates_mbps[0][0])
    # The wider neighbour sends a quarter as much into that band.
    weaker = short(prbs=25, noise_rise_db=20) | area
    weaker["cells"][1]["power_dbm"] -= 10 * np.log10(4)
    expected = Network(weaker).service_rates(np.array([[1, 0, 1, 0]], bool))[0, 0]
    assert rates_mbps[1][1] == pytest.approx(expected)
