import contextlib
import copy
import math
import pickle
import unicodedata
from pathlib import Path

import numpy as np
import pydantic
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from analytic import Network, ScenarioError, built_in_scenarios, hexagonal_scenario, load_scenario
from analytic.network.scenario.loading import scenario_text
from tests.builders import scenario, small_scenarios

NAMED = load_scenario(scenario(name="Zürich"))
TEXT = scenario_text(NAMED)


def edited(path, value):
    document = node = scenario()
    for step in path[:-1]:
        node = node[step]
    node[path[-1]] = value
    return document


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace(" = ", "\u00a0= ").encode(),
        TEXT.replace("max_flows", "Max_Flows").replace("[[cells]]", "[[CELLS]]").encode(),
        TEXT.replace('"cell1"', '" cell1 "', 1).encode(),
        TEXT.replace("max_flows = 3", "max_flows = 3.0").encode(),
        TEXT.replace('cell = "cell1"', 'cell = "Cell1"').replace('r = "sp1"', 'r = "SP1"').encode(),
        '"MVNO1"'.join(TEXT.rsplit('"mvno1"', 1)).encode(),
        unicodedata.normalize("NFD", TEXT).encode(),
    ],
    ids=range(13),
)
def test_a_file_gives_the_same_scenario_however_it_was_saved(content):
    Path("city.toml").write_bytes(content)
    assert load_scenario("city.toml") == NAMED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.encode("cp1252"), r"city.toml, line 2: this is not UTF-8"),
        (TEXT.replace("1.5", "1,5").encode(), r"not valid TOML.*line \d+"),
        (b"", "cells: missing"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"a" + b".a" * 400_000 + b" = 1", "nested too deeply"),
        (b"#" * 1_000_001, "larger than the limit of 1 MB"),
        (TEXT.replace("format_version = 1", "format_version = 5").encode(), "5 is newer"),
    ],
    ids=range(7),
)
def test_an_unreadable_file_is_refused_with_the_cause(content, message):
    Path("city.toml").write_bytes(content)
    with pytest.raises(ScenarioError, match=message):
        load_scenario("city.toml")


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (
            ("slices", 1, "max_flow"),
            3,
            r'slice "s2": unknown key "max_flow". Did you mean "max_flows"',
        ),
        (
            ("radio", "noise_rise"),
            3,
            r'radio: unknown key "noise_rise". Did you mean "noise_rise_db"',
        ),
        (
            ("slices", 0, "cell"),
            "cel1",
            r'slice "s1", cell: unknown cell "cel1". Did you mean "cell1"',
        ),
        (("providers", 0, "arrival_rate"), -1, r'provider "sp1", arrival_rate: -1 is negative'),
        (("providers", 0, "arrival_rate"), math.nan, "arrival_rate: expected a finite number"),
        (("cells", 0, "power_dbm"), math.inf, 'cell "cell1", power_dbm: expected a finite number'),
        (("cells", 0, "power_dbm"), True, "expected a number, not true"),
        (
            ("slices", 0, "channel_starts_mhz"),
            [0, 18],
            "18 to 38 MHz overlaps another of its channels",
        ),
        (
            ("slices", 1, "cell"),
            "cell1",
            r'slice "s2".*0 to 20 MHz overlaps slice "s1" in the same cell',
        ),
        (("slices", 0, "channel_starts_mhz"), [], "channel_starts_mhz: may not be empty"),
        (("slices", 0, "channel_starts_mhz"), [0] * 513, "513 entries. The limit is 512"),
        (("slices", 0, "max_flows"), 1001, "1001 is too large. The limit is 1000"),
        (("slices", 0, "max_flows"), 2.5, "expected a whole number"),
        (("slices", 1, "name"), "s1", "2 slices have this name"),
        (
            ("slices", 1, "name"),
            "a\x1b[0m",
            "slice 2, name: a name may not hold control characters",
        ),
        (("slices", 1, "mvno"), "mvno2", r'MVNO "mvno1" in cell "cell2" has no slice to go to'),
        (("slices", 1, "share"), 0.5, 'slice "s2", share: the shares add up to 0.5'),
        (("providers", 0, "cell_shares"), {"cell1": 0.5, "cell2": 0.4}, "add up to 0.9"),
        (("providers", 0, "mvno_shares"), {"other": 1}, 'unknown MVNO "other"'),
        (("providers", 0, "sweep"), [3, 2], "3 is not below 2"),
        (
            ("providers", 0, "hot_spots"),
            [{"x_m": 9e3, "y_m": 0, "radius_m": 9, "share": 1}],
            "outside",
        ),
        (("providers", 0, "hot_spots"), [{"x": 0}], 'provider "sp1", hot spot 1: unknown key "x"'),
        (("cells", 1, "x_m"), 100, "within cell_radius_m"),
        (("cells",), [{"name": "c", "x_m": 0, "y_m": 0, "power_dbm": 0}] * 1001, "limit is 1,000"),
    ],
)
def test_a_fault_is_named_with_its_place(path, value, message):
    with pytest.raises(ScenarioError, match=message):
        load_scenario(edited(path, value))


def test_a_slice_gets_the_product_of_its_three_shares():
    document = scenario(load=10)
    first, second = document["slices"]
    document["providers"][0] |= {
        "mvno_shares": {"mvno1": 0.8, "mvno2": 0.2},
        "cell_shares": {"cell1": 0.25, "cell2": 0.75},
    }
    document["slices"] += [
        first | {"name": "s3", "channel_starts_mhz": [40], "share": 0.1},
        first | {"name": "s4", "channel_starts_mhz": [60], "mvno": "mvno2"},
        second | {"name": "s5", "channel_starts_mhz": [60], "mvno": "mvno2"},
    ]
    assert Network(document).arrival_rate == pytest.approx([1.8, 6, 0.2, 0.5, 1.5])


def test_a_scenario_is_frozen_and_survives_copying():
    loaded = hexagonal_scenario(3, seed=1)
    with pytest.raises(pydantic.ValidationError):
        loaded.name = "other"
    with pytest.raises(TypeError):
        loaded.providers[0].cell_shares["cell1"] = 1
    assert {loaded} == {pickle.loads(pickle.dumps(loaded)), copy.deepcopy(loaded)}


@given(small_scenarios(), st.text(st.characters(categories=("L", "P", "S")), min_size=1))
def test_a_written_scenario_reads_back_the_same(original, name):
    original = load_scenario(original.to_mapping() | {"name": name})
    Path("city.toml").write_text(scenario_text(original), encoding="utf-8")
    assert load_scenario("city.toml") == original


@settings(max_examples=200)
@given(st.integers(0, len(TEXT)), st.integers(0, 12), st.binary(max_size=4) | st.just(b"9"))
def test_a_damaged_file_is_refused_or_gives_finite_rates(start, length, inserted):
    content = TEXT.encode()
    Path("city.toml").write_bytes(content[:start] + inserted + content[start + length :])
    with contextlib.suppress(ScenarioError):
        network = Network("city.toml")
        rates = network.service_rates(np.ones((1, network.num_channels), bool))
        assert (np.isfinite(rates) & (rates > 0)).all()


def test_the_built_in_grids_are_what_the_generator_makes():
    assert {"congested", "paper-multi", "paper-single"} < set(built_in_scenarios())
    assert load_scenario("hex-7") == load_scenario(
        hexagonal_scenario(7).to_mapping() | {"fidelity": "averaged"}
    )
    assert load_scenario("hex-19") == hexagonal_scenario(19, utilisation=0.7)


def test_fractional_reuse_gives_each_slice_a_channel_that_no_adjacent_cell_has():
    network = Network(hexagonal_scenario(19, slices_per_cell=2, reuse="fractional"))
    rate_model = network.rate_model
    nearest_m = [
        np.abs(rate_model.overlaps["link"][channel.first_overlap : channel.end_overlap]).min()
        for channel in rate_model.channels
    ]
    np.testing.assert_allclose(np.reshape(nearest_m, (-1, 3)), [[346.41, 346.41, 600]] * 38, 1e-4)


def test_a_seed_fixes_a_random_layout():
    first, again, other = (hexagonal_scenario(7, slices_per_cell=3, seed=s) for s in (1, 1, 2))
    assert first == again
    assert first.slices != other.slices


def test_too_many_overlaps_or_hot_spots_are_refused():
    with pytest.raises(ScenarioError, match="more than 1,000,000 pairs"):
        hexagonal_scenario(1000)
    document = hexagonal_scenario(37).to_mapping()
    document["providers"][0]["hot_spots"] = [{"x_m": 0, "y_m": 0, "radius_m": 900, "share": 0}] * 64
    with pytest.raises(ScenarioError, match="2,405 cell integrals, and the limit is 1,500"):
        load_scenario(document)
