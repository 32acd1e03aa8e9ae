"""A run carries the bits that were measured, at the times that were measured."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import policies
from analytic import InputError, Network, load_scenario
from ranslice_cli.flags import Flags
from ranslice_gym import MeasuredLoad, describe_load
from ranslice_gym.traffic.measured_factors import load_words
from ranslice_gym.traffic.options import cycle_schedule, mean_offered_mbps
from tests.builders import apart, mmck, one_carrier

NETWORK, MONDAY = Network("two-cells"), datetime(2024, 3, 18)
SHAPE = 1 + 0.5 * np.sin(np.arange(24) * np.pi / 12)


def write(column="volume (GB)", mean=4.5, hours=range(48), cells=(), lacks=lambda *_: False):
    """4.5 GB an hour are 10 Mbit/s."""
    rows = [
        f"{MONDAY + timedelta(hours=hour)},{cell}{',' * bool(cell)}{mean * SHAPE[hour % 24]}"
        for cell in cells or [""]
        for hour in hours
        if not lacks(cell, hour)
    ]
    Path("load.csv").write_text("\n".join([f"time,{'cell,' * bool(cells)}{column}", *rows]))
    return "load.csv"


def offered_mbps(*loads):
    return mean_offered_mbps(NETWORK, cycle_schedule(NETWORK, loads))


@pytest.mark.parametrize(
    ("column", "mean"),
    [
        ("DL volume (GB)", 4.5),
        ("volume_gb", 4.5),
        ("Traffic [MB]", 4_500),
        ("volume (Gb)", 36),
        ("volume (GiB)", 4.5e9 / 2**30),
        ("DlVolumeKbit", 3.6e7),
        ("dl_bytes", 4.5e9),
        ("volume (B)", 4.5e9),
        ("Node B volume Mbyte", 4_500),
        ("throughput (Mbit/s)", 10),
        ("tx_brate downlink [Mbps]", 10),
        ("DL_THROUGHPUT_MBPS", 10),
        ("throughput_kbps", 1e4),
        ("throughput (MB/s)", 1.25),
        ("throughput (MBps)", 1.25),
        ("traffic bits per second", 1e7),
        ("traffic (GB/day)", 108),
        ("traffic (MB/15min)", 1_125),
        ("dl_volume_gb_h", 4.5),
        ("Trafic DL (Go)", 4.5),
    ],
)
def test_a_column_with_a_unit_is_offered_as_it_was_measured(column, mean):
    load = MeasuredLoad(write(column, mean))
    assert offered_mbps(load) == pytest.approx(10)
    assert describe_load(load)["mean_mbps"] == pytest.approx(10)
    assert load_words(NETWORK, [load]) == "the load of load.csv as measured"


def test_a_unit_may_follow_each_value_or_be_stated():
    header, *rows = Path(write("volume")).read_text().splitlines()
    assert offered_mbps(MeasuredLoad("load.csv", volume_unit="GB")) == pytest.approx(10)
    Path("load.csv").write_text("\n".join([header, *(f"{row} GB" for row in rows)]))
    assert offered_mbps(MeasuredLoad("load.csv")) == pytest.approx(10)


@pytest.mark.parametrize(
    ("column", "options", "mbps", "words"),
    [
        ("volume (GB)", {"scale": "stated"}, 248, "scaled by 24.8"),
        ("volume (GB)", {"scale": 2}, 20, "scaled by 2"),
        ("volume", {}, 248, "scaled by 55.1 Mbit/s per unit, since it names no unit"),
        ("Traffic 4G B3", {}, 248, "scaled by 55.1 Mbit/s per unit, since it names no unit"),
        ("DL TB volume", {}, 248, "scaled by 55.1 Mbit/s per unit, since it names no unit"),
        ("Node B traffic", {}, 248, "scaled by 55.1 Mbit/s per unit, since it names no unit"),
    ],
)
def test_the_heading_gives_the_factor_of_any_scaling(column, options, mbps, words):
    load = MeasuredLoad(write(column), **options)
    assert offered_mbps(load) == pytest.approx(mbps)
    assert load_words(NETWORK, [load]) == f"the load of load.csv {words}"


@pytest.mark.parametrize(
    ("column", "options", "cause"),
    [
        ("volume_mb", {}, "bits or bytes.*--volume-unit"),
        ("volume (1000 bytes)", {}, "not one that is known"),
        ("volume (million bytes)", {}, "not one that is known"),
        ("volume (bytes/TTI)", {}, "not one that is known"),
        ("volume (MB/0min)", {}, "not one that is known"),
        ("volume", {"volume_unit": "Mbit/ms"}, "not one that is known"),
        ("volume", {"scale": 2}, "needs a unit"),
        ("volume", {"volume_unit": "erlang"}, "volume_unit must be like"),
        ("volume (GB)", {"scale": 2, "peak_utilisation": 0.5}, "Choose one"),
        ("volume (TB)", {"scale": 1e3}, "Check the unit"),
    ],
)
def test_a_size_that_is_in_doubt_is_refused(column, options, cause):
    with pytest.raises(InputError, match=cause):
        offered_mbps(MeasuredLoad(write(column), **options))


def test_a_shift_for_one_provider_does_not_count_the_bits_twice():
    flags = Flags({"measured_load": write(), "shift": ["video=6"]})
    assert offered_mbps(*flags.keywords(NETWORK.scenario)["measured_load"]) == pytest.approx(10)


def test_a_provider_that_is_not_driven_keeps_its_load_and_the_heading_says_so():
    load = MeasuredLoad(write(), provider="web")
    (score,) = policies.evaluate("two-cells", "lt", measured_load=load, flows=20_000)
    web, video = (score.tenants[f"{name}/mvno1"] for name in ("web", "video"))
    offered = [own.throughput_mbps / (1 - own.blocking) for own in (web, video)]
    assert offered == pytest.approx([10, 128], rel=0.05)
    assert load_words(NETWORK, [load]).endswith("with 2 of the slices at their stated load")


def test_the_isolation_cost_is_against_the_measured_load():
    """These slices never interfere, and the first day has a twenty-fourth of their stated load."""
    rows = [f"{MONDAY + timedelta(hours=hour)},{9 if hour < 24 else 90}" for hour in range(48)]
    Path("load.csv").write_text("\n".join(["time,volume (GB)", *rows]))
    load = MeasuredLoad("load.csv", days=1)
    (score,) = policies.evaluate(apart(), "lt", measured_load=load, flows=20_000)
    assert score.isolation_cost == pytest.approx(1, abs=0.04)


def test_a_capacity_is_a_multiple_of_the_measured_load():
    Path("load.csv").write_text("time,rate (Mbit/s)\n2024-03-18 00:00,10\n2024-03-18 01:00,10")
    limit, load = mmck(3, 4, 1, 8)[2], MeasuredLoad("load.csv", "rate (Mbit/s)")
    (found,) = policies.capacity(
        one_carrier({}),
        "static",
        task="quota",
        max_violations=limit,
        measured_load=load,
        flows=50_000,
    )
    assert (found.multiple, found.base_mbps) == pytest.approx((2.7, 10), rel=0.03)
    assert found.multiple_of == "the load of load.csv as measured"


def test_a_run_on_a_measured_load_resumes():
    options = {"measured_load": write(), "steps": 1, "report": False, "out": "run"}
    first = policies.train("two-cells", **options)
    assert first.network.arrival_rate @ first.network.flow_size_mbit == pytest.approx(10)
    for scenario in None, "two-cells":
        assert policies.train(scenario, resume=True, **options).curve == first.curve


@pytest.mark.parametrize("blanks", [None, "zero", "fill"])
@pytest.mark.parametrize("days", [(0, 1, 2, 3, 4, 7, 8), (0, 13)])
def test_days_that_the_file_lacks_are_left_out(days, blanks):
    hours = [24 * day + hour for day in days for hour in range(24)]
    load = MeasuredLoad(write("volume", hours=hours), blanks=blanks)
    assert load.volumes()[1] == pytest.approx(4.5 * np.tile(SHAPE, len(days)))
    assert offered_mbps(load) == pytest.approx(248)
    assert f"without {days[-1] + 1 - len(days)} days" in load_words(NETWORK, [load])
    with pytest.raises(InputError, match='no volume on the days "6"'):
        MeasuredLoad("load.csv", days=6).volumes()


def test_a_counter_does_not_spread_its_rise_over_days_that_it_lacks():
    readings = np.cumsum([0, *np.tile(SHAPE, 4)])
    rows = [f"{MONDAY + timedelta(hours=h)},{readings[h]}" for h in (*range(25), *range(72, 97))]
    Path("load.csv").write_text("\n".join(["time,volume", *rows]))
    found = MeasuredLoad("load.csv", cumulative=True).volumes()[1]
    assert found == pytest.approx(np.tile(SHAPE, 2))


@pytest.mark.parametrize(("first", "end", "cells"), [(8, 21, []), (6, 24, ["west", "east"])])
def test_the_hours_that_an_export_never_has_are_not_idle(first, end, cells):
    write(hours=[hour for hour in range(120) if first <= hour % 24 < end], cells=cells)
    expected = 10 * (len(cells) or 1) * SHAPE[first:end].mean()
    assert offered_mbps(MeasuredLoad("load.csv")) == pytest.approx(expected)


def test_a_daily_row_covers_its_day_or_its_busy_hour():
    hours = [24 * day for day in (0, 2, 4, 7, 9, 11)]
    assert offered_mbps(MeasuredLoad(write(mean=108, hours=hours))) == pytest.approx(10)
    write("Busy hour DL traffic (GB)", hours=hours)
    assert offered_mbps(MeasuredLoad("load.csv")) == pytest.approx(10)


@pytest.mark.filterwarnings("ignore:.*filled in")
def test_volumes_of_two_reporting_periods_are_refused_and_rates_are_not():
    hours = [*range(24), *range(24, 48, 2)]
    with pytest.raises(InputError, match="periods of several lengths"):
        offered_mbps(MeasuredLoad(write(hours=hours)))
    write("throughput (Mbit/s)", 10, hours)
    assert offered_mbps(MeasuredLoad("load.csv")) == pytest.approx(10, rel=0.01)


@pytest.mark.parametrize(
    ("column", "options"),
    [
        ("throughput (Mbit/s)", {}),
        ("dl_mbps_avg", {}),
        ("dl_mbit_per_s", {}),
        ("throughput", {"volume_unit": "Mbit/s"}),
    ],
)
def test_a_rising_rate_is_no_counter(column, options):
    rows = [f"{MONDAY + timedelta(hours=hour)},{100 + hour**1.1}" for hour in range(24)]
    Path("load.csv").write_text("\n".join([f"time,{column}", *rows]))
    assert offered_mbps(MeasuredLoad("load.csv", **options)) == pytest.approx(
        100 + np.mean(np.arange(24) ** 1.1)
    )


def test_a_sum_whose_cells_never_report_together_has_no_mean():
    rows = ["time,cell,slice,volume (GB)"]
    for hour in range(96):
        time, cell = MONDAY + timedelta(hours=hour), "west" if hour < 48 else "east"
        rows += [f"{time},{cell},video,{5 + hour % 7}", f"{time},west,web,{9 + hour % 5}"]
    Path("load.csv").write_text("\n".join(rows))
    with pytest.raises(InputError, match="missing at all times"):
        describe_load(MeasuredLoad("load.csv", cell_column=""))
    found = describe_load(MeasuredLoad("load.csv", cell_column="", blanks="zero"))
    assert found["mean_mbps"] == pytest.approx(found["total"] * 8_000 / (96 * 3_600))


def test_a_day_that_one_cell_lacks_is_left_out_for_all_unless_little_is_left():
    cells = ["west", "east"]
    write(hours=range(96), cells=cells, lacks=lambda cell, h: cell == "east" and h // 24 == 1)
    for options in {}, {"cell_column": ""}, {"blanks": "fill"}:
        assert offered_mbps(MeasuredLoad("load.csv", **options)) == pytest.approx(20)
    write(hours=range(96), cells=cells, lacks=lambda cell, h: cell == "east" and h < 72)
    with pytest.raises(InputError, match=r'above all "east".*--blanks zero'):
        offered_mbps(MeasuredLoad("load.csv"))
    assert offered_mbps(MeasuredLoad("load.csv", blanks="zero")) == pytest.approx(12.5)
    assert offered_mbps(MeasuredLoad("load.csv", days=4)) == pytest.approx(20)


def test_a_daily_load_keeps_its_hours_beside_a_file_with_gaps():
    document = load_scenario("two-cells").to_mapping()
    document["providers"][1]["daily_load"] = SHAPE.tolist()
    load = MeasuredLoad(write(lacks=lambda _, hour: 5 <= hour < 12), provider="web")
    web, video = cycle_schedule(Network(document), [load]).entries[:2]
    assert video["time_s"] == pytest.approx(web["time_s"])
    assert video["value"] / web["value"] == pytest.approx(12)


def test_rows_of_two_directions_are_not_added_up_unasked():
    text = Path(write(cells=["west", "east"])).read_text()
    Path("load.csv").write_text(
        text
        + text.replace("00:00,west,", "00:00,west,1").replace("00:00,east,", "00:00,east,1")[
            text.index("\n") :
        ]
    )
    with pytest.raises(InputError, match=r"another column may tell them apart.*--sum"):
        offered_mbps(MeasuredLoad("load.csv"))
