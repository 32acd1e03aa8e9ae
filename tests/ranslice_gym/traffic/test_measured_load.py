import json
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from analytic import InputError, Network, ResultWarning
from ranslice_gym import MeasuredLoad
from ranslice_gym.traffic.options import cycle_schedule

START = datetime(2024, 3, 11, 12)
# Noon of day 1 to the end of day 3, every six hours.
VOLUMES = [10, 20, 0, 40, 50, 60, 5, 5, 80, 30]


def write(spell=str, volumes=VOLUMES, header="time,down", mark=",", order=1):
    rows = [
        f"{spell(START + timedelta(hours=6 * row))}{mark}{volume}"
        for row, volume in enumerate(volumes)
        if volume is not None
    ]
    Path("load.csv").write_text("\n".join([header, *rows[::order]]))
    return "load.csv"


def values(path="load.csv", **options):
    return MeasuredLoad(path, **options).volumes()[1].tolist()


@pytest.mark.parametrize(
    "spell",
    [
        datetime.isoformat,
        lambda t: (t - datetime(1899, 12, 30)) / timedelta(days=1),
        lambda t: t.strftime("%d.%m.%Y %H:%M"),
        lambda t: t.strftime("%m/%d/%Y %I:%M:%S %p"),
        lambda t: t.strftime("%d/%m/%y %H:%M"),
        lambda t: t.strftime("%d %b %Y %H:%M"),
        lambda t: t.strftime('"%B %d, %Y %I:%M %p"'),
        lambda t: t.strftime("%Y%m%dT%H%M%SZ"),
        lambda t: t.replace(tzinfo=UTC).timestamp(),
        lambda t: int(1000 * t.replace(tzinfo=UTC).timestamp()),
        lambda t: t.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=t.day > 11))),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_any_spelling_and_order_of_dates_gives_the_same_days(spell, order):
    assert values(write(spell, order=order), days=2) == VOLUMES[2:6]


def test_columns_can_be_named_and_split():
    write(lambda t: t.strftime("%d.%m.%Y;%H:%M"), [f"{v},0" for v in VOLUMES], "Date;Time;GB", ";")
    assert values(column="gb") == VOLUMES
    with pytest.raises(InputError, match="--volume-column"):
        values()


def test_days_are_chosen_by_number_or_date_and_a_shift_stays_within_them():
    write()
    assert values(days="1,3") == values(days=["2024-03-11", 3]) == VOLUMES[:2] + VOLUMES[6:]
    assert values(days="2024-03-12..2024-03-13") == values(days="2-3") == VOLUMES[2:]
    assert values(days=2, shift_h=6) == [60, 0, 40, 50]
    with pytest.raises(InputError, match="days 1 to 3, which are 2024-03-11 to 2024-03-13"):
        values(days="3-4")


def test_short_gaps_are_filled_and_named_and_long_ones_left_out():
    volumes = [10, "", 30, 40, None, None, 70, 80, "NaN", 100]
    write(lambda time: START + (time - START) / 6, volumes)
    with pytest.warns(ResultWarning, match="4 of 10 rows.*120 minutes"):
        assert values() == pytest.approx(range(10, 101, 10))
    write(volumes=volumes)
    assert values() == [10, 30, 40, 70, 80, 100]
    assert values(blanks="fill") == pytest.approx(range(10, 101, 10))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"volumes": [0, 0, 0]}, "every volume is zero"),
        ({"volumes": [1, -2, 3]}, "line 3.*negative"),
        ({"volumes": [1, "much", 3]}, "line 3.*plain number"),
        ({"volumes": []}, "at least two"),
        ({"spell": lambda t: t.date()}, "several volumes"),
        ({"spell": lambda t: t.strftime("%d %b %Y %H:%M CST")}, "expected a date"),
        (
            {
                "spell": lambda t: (
                    f"0{1 + t.day % 2}/03/2024 {t.hour}:00" if t.day < 13 else "02/01/2024 6:00"
                ),
                "volumes": range(7),
            },
            "day or the month",
        ),
        ({"spell": lambda t: t.hour}, "no unit"),
        ({"header": "when,down"}, "--time-column"),
    ],
)
def test_what_cannot_be_read_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        values(write(**arguments))


def test_the_peak_meets_the_utilisation_and_only_the_named_slices_follow():
    network = Network("two-cells")
    load = MeasuredLoad(write(), provider="Web", peak_utilisation=0.5, speed_up=3600, days=2)
    schedule = cycle_schedule(network, [load])
    assert schedule.cycle_s == 24
    assert [len(own) > 0 for own in schedule.entries] == [True, False, True, False]
    capacity_mbps = (network.channel_count * network.clear_rate_mbps)[::2].sum()
    assert schedule.entries[0]["value"].max() * 6 * 20 == pytest.approx(
        0.5 * capacity_mbps * 60 / 80
    )


def test_arrivals_follow_the_volumes_round_the_cycle():
    load = MeasuredLoad(write(), cell="west", speed_up=21_600)
    envs = gym.make_vec("RanSliceControl-v0", 500, measured_load=load, period_s=1, trace_start_s=7)
    envs.reset(seed=0)
    arrived = np.mean([envs.step(np.zeros((500, 12)))[4]["arrived"] for _ in range(25)], axis=1)
    expected = 6 * 0.4 * np.resize(np.roll(VOLUMES, -7), 25) / np.mean(VOLUMES)
    assert arrived[:, 0] == pytest.approx(expected, abs=0.35)
    assert not arrived[expected == 0, :2].any()
    assert arrived[:, 2] == pytest.approx(6 * 0.6, abs=0.35)


@pytest.mark.parametrize("env_id", ["RanSlice-v0", "RanSliceControl-v0"])
def test_episodes_begin_anywhere_in_the_chosen_days(env_id):
    env = gym.make(env_id, measured_load=[MeasuredLoad(write(), days=2)], observe_loads=True)
    assert json.loads(env.spec.to_json())["kwargs"]["measured_load"][0]["days"] == "2"
    starts_s, is_quiet = [], []
    for seed in range(30):
        is_quiet.append(env.reset(seed=seed)[0][-1] == 0)
        starts_s.append(env.unwrapped.window_start_s())
    assert 0 <= min(starts_s) < 100 < 620 < max(starts_s) < 720
    assert is_quiet == [start_s < 180 for start_s in starts_s]
    env.reset(options={"measured_load": {"path": "load.csv", "days": 3}, "trace_start_s": 5})
    assert env.unwrapped.window_start_s() == 5


def test_the_three_services_peak_at_different_times():
    envs = gym.make_vec(
        "RanSliceControl-ThreeServices-v0", 2, period_s=30, horizon_s=720, trace_start_s=0
    )
    envs.reset(seed=0)
    arrived = [envs.step(np.zeros(envs.action_space.shape))[4]["arrived"] for _ in range(24)]
    peak_hours = np.reshape(arrived, (24, -1, 3)).sum(axis=1).argmax(axis=0)
    assert peak_hours == pytest.approx([20.5, 12.5, 4.5], abs=1.5)
