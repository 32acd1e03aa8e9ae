"""Exports with a row per cell, slice and hour."""

import json
from datetime import datetime, timedelta
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from analytic import InputError, Network, ResultWarning
from ranslice_cli.flags import Flags
from ranslice_cli.main import main
from ranslice_gym import MeasuredLoad, describe_load
from ranslice_gym.traffic.options import cycle_schedule

NETWORK, START = Network("two-cells"), datetime(2024, 3, 14)
STATED_MBPS = NETWORK.arrival_rate * NETWORK.flow_size_mbit
VOLUMES = np.random.default_rng(0).integers(1, 1_000, (4, 72))
LABELS = ["West,web", "West,video", "east,web", "east,video"]


def write(series=VOLUMES, labels=LABELS, header="Cell Name,Service,", name="load.csv", start=START):
    rows = [
        f"{start + timedelta(hours=hour)},{label}{',' * bool(label)}{value}"
        for label, values in zip(labels, series, strict=False)
        for hour, value in enumerate(values)
        if value is not None
    ]
    np.random.default_rng(1).shuffle(rows)
    Path(name).write_text("\n".join([f"time,{header}DL traffic (MB)", *rows]))
    return name


def one(values, **options):
    return write([values], [""], "", **options)


def factors(*loads):
    """By slice, in the middle of each half hour. A day lasts 720 s."""
    schedule = cycle_schedule(NETWORK, loads)
    times_s = np.arange(7.5, schedule.cycle_s, 15)
    return np.array(
        [
            own["value"][own["time_s"].searchsorted(times_s) - 1] if len(own) else 1 + 0 * times_s
            for own in schedule.entries
        ]
    )


def test_each_slice_offers_its_own_rows_as_measured_or_as_scaled():
    offered_mbps = factors(MeasuredLoad(write()))[:, ::2] * STATED_MBPS[:, None]
    assert offered_mbps == pytest.approx(VOLUMES * 8 / 3_600)
    offered_mbps = factors(MeasuredLoad("load.csv", scale="stated"))[:, ::2] * STATED_MBPS[:, None]
    assert offered_mbps == pytest.approx(VOLUMES * STATED_MBPS.sum() / VOLUMES.sum(axis=0).mean())
    each = factors(MeasuredLoad("load.csv", scale_each=True))[:, ::2]
    assert each == pytest.approx(VOLUMES / VOLUMES.mean(axis=1, keepdims=True))


def test_rows_are_filtered_and_summed():
    write([*VOLUMES, VOLUMES.sum(axis=0)], [*LABELS, "Total,web"])
    by_cell = factors(MeasuredLoad("load.csv", slice_column=""))[:, ::2] * STATED_MBPS[:, None]
    ratio = (by_cell[0] + by_cell[1]) / (by_cell[2] + by_cell[3])
    assert ratio == pytest.approx((VOLUMES[0] + VOLUMES[1]) / (VOLUMES[2] + VOLUMES[3]))
    chosen = MeasuredLoad("load.csv", where={"cell name": "west", "Service": ["WEB", "x"]})
    assert chosen.volumes()[1].tolist() == VOLUMES[0].tolist()
    with pytest.raises(InputError, match=r'selects no rows.*"video"'):
        MeasuredLoad("load.csv", where={"Service": "voice"}).volumes()


def test_names_that_do_not_match_are_reported_paired_or_refused():
    write(labels=["west", "north"], header="cell,")
    with pytest.warns(ResultWarning, match='not in two-cells: "north".*stated load.*"east"'):
        assert (factors(MeasuredLoad("load.csv"))[2:] == 1).all()
    paired = factors(MeasuredLoad("load.csv", match={"NORTH": "east"}, scale_each=True))
    assert paired[3, ::2] == pytest.approx(VOLUMES[1] / VOLUMES[1].mean())
    write(labels=["a", "b"], header="cell,")
    with pytest.raises(InputError, match=r"none of its cells.*--match"):
        factors(MeasuredLoad("load.csv"))
    with pytest.raises(InputError, match='no cell or slice "c"'):
        factors(MeasuredLoad("load.csv", match={"a": "west", "c": "east"}))
    total = VOLUMES[:2].sum(axis=0)
    assert factors(MeasuredLoad("load.csv", sum_rows=True))[0, ::2] == pytest.approx(
        total * 8 / 3_600 / STATED_MBPS.sum()
    )


@pytest.mark.parametrize("sd", ["00a1ff", 0xA1FF])
def test_a_slice_goes_by_its_s_nssai_however_the_scenario_spells_that(sd):
    document = NETWORK.scenario.to_mapping()
    document["slices"][0] |= {"sst": 1, "sd": sd}
    write(labels=["1-00A1FF", "video"], header="S-NSSAI,")
    drives = {row["slice"]: row["drives"] for row in describe_load("load.csv", document)["series"]}
    assert drives == {"1-00A1FF": ["west-web"], "video": ["west-video", "east-video"]}


def test_series_under_an_unknown_column_are_never_averaged():
    mostly_idle = VOLUMES[:2] * (np.arange(72) % 6 == 0)
    write(mostly_idle, ["a", "b"], "bearer,")
    with pytest.raises(InputError, match=r"several volumes.*--sum"):
        MeasuredLoad("load.csv").volumes()
    assert (
        MeasuredLoad("load.csv", sum_rows=True).volumes()[1].tolist()
        == mostly_idle.sum(axis=0).tolist()
    )


def test_a_wide_files_columns_are_no_labels():
    write([VOLUMES[0]], ["7"], "cell_2,")
    assert (factors(MeasuredLoad("load.csv"))[0] == factors(MeasuredLoad("load.csv"))[3]).all()


@pytest.mark.parametrize(("first", "wrap"), [(5e9, np.inf), (2**32 - 9_000, 2**32)])
def test_a_counter_is_read_by_its_increments_across_a_wrap(first, wrap):
    readings = (first + np.cumsum([0, *VOLUMES[0]])) % wrap
    with pytest.warns(ResultWarning, match="cumulative"):
        assert MeasuredLoad(one(readings)).volumes()[1].tolist() == VOLUMES[0].tolist()
    assert MeasuredLoad("load.csv", cumulative=False).volumes()[1].tolist() == readings.tolist()


def test_each_cells_counter_has_its_own_resets_and_gaps():
    readings = np.cumsum(VOLUMES[:2], axis=1).astype(object)
    readings[0, 30:] -= readings[0, 29]
    readings[1, 10] = None
    load = MeasuredLoad(write(readings, ["west", "east"], "cell,"), cumulative=True)
    expected = VOLUMES[:2, 1:].astype(float)
    expected[1, 9:11] = expected[1, 9:11].mean()
    assert load.volumes()[1] == pytest.approx(expected.sum(axis=0))


def test_a_cell_that_sleeps_has_no_traffic():
    is_night = np.arange(72) % 24 < 6
    write([np.where(is_night, None, VOLUMES[0]), VOLUMES[1]], ["west", "east"], "cell,")
    with pytest.warns(ResultWarning, match="as when a cell sleeps"):
        assert ((factors(MeasuredLoad("load.csv"))[0, ::2] == 0) == is_night).all()
    assert factors(MeasuredLoad("load.csv", blanks="fill")).all()
    one(["100%,5", "0%,", "100%,7"])
    Path("load.csv").write_text(Path("load.csv").read_text().replace("time,", "time,Cell Avail,"))
    assert MeasuredLoad("load.csv").volumes()[1].tolist() == [5, 0, 7]


def test_rows_that_a_stalled_logger_wrote_at_once_are_all_kept():
    times_ms = [250 * step for step in range(200)]
    times_ms[50:52] = 13_000 - 2, 13_000 - 1
    rows = [f"{1_700_000_000_000 + own},{n % 5}" for n, own in enumerate(times_ms)]
    Path("kpm.csv").write_text("\n".join(["Timestamp,volume", *rows]))
    assert MeasuredLoad("kpm.csv").volumes()[1].tolist() == [n % 5 for n in range(200)]


def test_days_pick_one_run_of_a_log_that_is_too_long_to_take_whole():
    rows = [
        f"{first + 250 * n},{own}" for first, own in ((17e11, 1), (171e10, 2)) for n in range(9)
    ]
    Path("kpm.csv").write_text("\n".join(["Timestamp,volume", *rows]))
    assert MeasuredLoad("kpm.csv", days="2024-03-09").volumes()[1].tolist() == [2] * 9
    with pytest.raises(InputError, match="--days"):
        MeasuredLoad("kpm.csv").volumes()


def test_files_meet_by_their_true_times_or_else_by_the_hour():
    day = VOLUMES[0, :24]
    web = MeasuredLoad(one(np.tile(day, 2)), provider="web", scale="stated")
    for days_later, hours in ((0, 39), (30, 48)):
        start = START + timedelta(days_later, hours=9)
        video = MeasuredLoad(
            one(np.roll(np.tile(day, 2), -9), name="v.csv", start=start),
            provider="video",
            scale="stated",
        )
        with pytest.warns(ResultWarning, match="39 hours") if not days_later else np.errstate():
            found = factors(web, video)
        assert found.shape[1] == 2 * hours
        assert found[0] == pytest.approx(found[1])


def test_a_shift_may_be_part_of_a_row():
    plain = factors(MeasuredLoad(one(VOLUMES[0])))
    assert (factors(MeasuredLoad("load.csv", shift_h=0.5)) == np.roll(plain, 1, axis=1)).all()


def test_of_two_columns_for_one_slice_the_later_holds():
    flags = Flags({"measured_load": "l.csv", "volume_column": ["flat", "west=day", "web=night"]})
    loads = flags.keywords(NETWORK.scenario)["measured_load"]
    assert [own.column for own in loads] == ["flat", "day", "night"]


def test_a_load_with_every_kind_of_setting_is_kept_in_a_spec():
    load = MeasuredLoad(write(), where={"Service": ["web", "video"]}, match={"West": "west"})
    spec = json.loads(gym.make("RanSliceControl-v0", measured_load=load).spec.to_json())
    assert MeasuredLoad(**spec["kwargs"]["measured_load"]) == load


def test_a_file_with_too_many_rows_is_refused_before_it_is_parsed():
    Path("load.csv").write_text("not a header\n" + "1\n" * 1_500_000)
    with pytest.raises(InputError, match="1,500,000 rows, and the limit"):
        MeasuredLoad("load.csv").volumes()


def test_the_command_shows_what_was_read_and_what_it_drives(capsys):
    write(labels=["west", "north"], header="cell,")
    for flags in (["--plot", "load.png"], ["--json"]):
        with pytest.raises(SystemExit, match=r"^0$"):
            main(["load", "show", "load.csv", "--scenario", "two-cells", *flags])
        printed = capsys.readouterr().out
        assert ("1 of 2 series match" in printed) == ("--json" not in flags)
    found = json.loads(printed)
    by_cell = {own["cell"]: (own["total"], own["drives"]) for own in found["series"]}
    assert by_cell == {
        "west": (VOLUMES[0].sum(), ["west-web", "west-video"]),
        "north": (VOLUMES[1].sum(), []),
    }
    assert (found["undriven_cells"], found["step_s"]) == (["east"], 3_600)
    assert Path("load.png").exists()
    assert describe_load("load.csv")["total"] == VOLUMES[:2].sum()


@pytest.mark.parametrize("odd", ["WEST", "west.", "\uff57est"])
def test_a_cell_that_some_rows_spell_otherwise_is_one_series(odd):
    clean = factors(MeasuredLoad(write(VOLUMES[:2], ["west", "east"], "cell,", "clean.csv")))
    is_odd = np.arange(72) % 10 == 3
    parts = [np.where(is_odd, None, VOLUMES[0]), np.where(is_odd, VOLUMES[0], None), VOLUMES[1]]
    write(parts, ["west", odd, "east"], "cell,")
    assert factors(MeasuredLoad("load.csv")) == pytest.approx(clean)
    assert "several spellings" in describe_load("load.csv")["notes"][0]


def test_like_names_that_share_a_time_stay_apart():
    write(VOLUMES[:2], ["a1", "A1"], "cell,")
    assert len(describe_load("load.csv")["series"]) == 2
