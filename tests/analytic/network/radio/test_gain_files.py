import shutil
from pathlib import Path

import numpy as np
import pytest

from analytic import Network, ScenarioError, load_scenario
from analytic.network.radio.rate_kernels import channel_rates_mbps
from policies import evaluate, load_policy, train
from tests.analytic.network.radio.brute_force import integrate, on_area

CELLS = [{"x_m": 300 * index, "y_m": 0, "power_dbm": 40 + 3 * index} for index in range(3)]
DOCUMENT = on_area(CELLS, starts=(0, 5)) | {"area": {"gains": "gains.csv"}}
SMALL = """x_m,y_m,weight,c0,c1,c2
0,5,1,-90.5,-110,
290,5,3,-120,-95.5,-125
610,0,2,,-115,-99
9,9,2,,,
"""


def toml(gains):
    cells = "".join(
        f'[[cells]]\nname = "c{i}"\nx_m = {300 * i}\ny_m = 0\npower_dbm = {40 + 3 * i}\n'
        f'[[slices]]\nname = "s{i}"\ncell = "c{i}"\nmvno = "m"\nprovider = "p"\n'
        "channel_width_mhz = 5\nchannel_starts_mhz = [0, 5]\nmax_flows = 2\n"
        for i in range(3)
    )
    provider = '[[providers]]\nname = "p"\narrival_rate = 2\nflow_size_mbit = 8\n'
    return f'format_version = 2\n[area]\ngains = "{gains}"\n{cells}{provider}'


@pytest.mark.parametrize("suffix", ["csv", "npz"])
def test_rates_and_shares_are_those_of_the_files_rows(suffix):
    generator = np.random.default_rng(0)
    gains_db = generator.normal(-125, 14, (3, 6000)).round(4)
    gains_db[generator.random(gains_db.shape) < 0.3] = np.nan
    x_m, y_m, weight = generator.uniform(0, 600, (3, 6000)).round(4)
    columns = {"x_m": x_m, "y_m": y_m, "weight": weight, "C0": gains_db[0]}
    columns |= {"c2": gains_db[2], "c1": gains_db[1]}
    np.savez("gains.npz", **{name: values.reshape(60, 100) for name, values in columns.items()})
    rows = [
        ",".join(map(str, row)).replace("nan", "") for row in zip(*columns.values(), strict=True)
    ]
    Path("gains.csv").write_text("\n".join([",".join(columns), *rows]))
    network = Network(on_area(CELLS) | {"area": {"gains": f"gains.{suffix}"}})
    active = np.indices((2, 2, 2)).reshape(3, -1).T.astype(bool).copy()
    uncovered, shares, rates_mbps = integrate(
        DOCUMENT, np.nan_to_num(gains_db, nan=-999), weight, active
    )
    assert network.uncovered_share == pytest.approx(uncovered)
    np.testing.assert_allclose(network.arrival_rate, shares)
    found_mbps = channel_rates_mbps(network.rate_model, np.arange(3), active)
    np.testing.assert_allclose(found_mbps, rates_mbps, rtol=0.005)


@pytest.mark.parametrize(
    "content",
    [
        SMALL.replace(",", ";").replace(".", ",").encode("utf-16"),
        ("A drive test\r\n\r\n" + SMALL.upper().replace(",,,", ",NaN,-inf,N/A")).encode(
            "utf-8-sig"
        ),
    ],
)
def test_a_gain_file_gives_the_same_network_however_it_was_saved(content):
    Path("gains.csv").write_text(SMALL)
    clean = Network(DOCUMENT)
    Path("gains.csv").write_bytes(content)
    assert Network(DOCUMENT).clear_rate_mbps.tolist() == clean.clear_rate_mbps.tolist()
    assert (clean.uncovered_share, *clean.arrival_rate) == pytest.approx(
        [1 / 4, 1 / 6, 1 / 2, 1 / 3]
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-90.5", "90.5", "line 2, c0.*change its sign"),
        ("-90.5", "-90 dB", "line 2, c0.*no unit"),
        ("c2\n", "c3\n", 'no header with the column "c2"'),
        ("weight", "c9", 'column "c9" does not belong'),
        ("290,5,3", "290,5,-3", "line 3, weight"),
        ("290,5", ",5", "line 3, x_m"),
    ],
)
def test_a_wrong_gain_file_is_refused_with_the_place(old, new, message):
    Path("gains.csv").write_text(SMALL.replace(old, new))
    with pytest.raises(ScenarioError, match=message):
        Network(DOCUMENT)


def test_a_missing_or_pickled_gain_file_is_refused():
    with pytest.raises(ScenarioError, match=r"gains\.csv: no such file"):
        load_scenario(DOCUMENT)
    np.savez("gains.npz", x_m=np.array([{}], object))
    with pytest.raises(ScenarioError, match=r"not a whole \.npz file"):
        Network(DOCUMENT | {"area": {"gains": "gains.npz"}})


def test_an_edited_gain_file_changes_the_score():
    costs = []
    for text in (SMALL, SMALL.replace("-120", "-104")):
        Path("gains.csv").write_text(text)
        costs.append(evaluate(DOCUMENT, "optimal")[0].isolation_cost)
    assert costs[1] > costs[0]


def test_an_agent_loads_and_resumes_after_its_gain_file_has_moved():
    Path("old/maps").mkdir(parents=True)
    Path("old/maps/gains.csv").write_text(SMALL)
    Path("old/city.toml").write_text(toml("maps/gains.csv"))
    (before,) = evaluate(
        "old/city.toml", train("old/city.toml", steps=1, out="agent", report=False).agent
    )
    shutil.move("old", "new")
    assert (
        evaluate("new/city.toml", load_policy("agent", "new/city.toml"))[0].slices == before.slices
    )
    assert (
        train("new/city.toml", steps=5000, out="agent", resume=True, report=False).curve[-1].steps
        >= 5000
    )
