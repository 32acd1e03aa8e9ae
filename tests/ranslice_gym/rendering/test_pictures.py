"""Frames are read back from their pixels, and compared with the state that they should show."""

import pickle

import gymnasium as gym
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backends import backend_registry
from matplotlib.figure import Figure
from PIL import ImageColor

import ranslice_gym  # noqa: F401
from analytic import hexagonal_scenario, load_scenario
from ranslice_gym.rendering import plots
from ranslice_gym.rendering.picture import DARK, WHITE, pale
from ranslice_gym.rendering.plots import draw_cells
from tests.builders import changed, scenario

TENANT_COLOURS = [ImageColor.getrgb(own) for own in plots.TENANT_COLOURS]
BLUE, ORANGE = TENANT_COLOURS[:2]


def started(source, env_id="RanSlice-v0", **options):
    env = gym.make(env_id, scenario=source, render_mode="rgb_array", **options)
    env.reset(seed=0)
    env.render()
    return env, env.unwrapped._renderer._picture


def cut(frame, boxes):
    return [frame[top:bottom, left:right] for top, bottom, left, right in boxes]


def share(pixels, colour):
    return (pixels == colour).all(axis=-1).mean()


def hue(pixels):
    """The tenant's colour, full or pale, that covers most of a box, or white."""
    shares = {own: share(pixels, own) + share(pixels, pale(own)) for own in TENANT_COLOURS}
    return max(shares, key=shares.get) if any(shares.values()) else WHITE


def test_channels_and_queues_have_their_tenants_colour():
    env, backdrop = started("paper-multi")
    env.step(env.action_space.sample())
    frame, slices = env.render(), load_scenario("paper-multi").slices
    colours = dict(zip(sorted({s.tenant for s in slices}), TENANT_COLOURS, strict=False))
    assert list(map(hue, cut(frame, backdrop.queue_boxes))) == [colours[s.tenant] for s in slices]
    assert list(map(hue, cut(frame, backdrop.channel_boxes))) == [
        colours[s.tenant] for s in slices for _ in s.channel_starts_mhz
    ]
    assert backdrop.tags == [s.name for s in slices]


def test_a_channel_is_pale_then_full_or_striped_and_its_queue_is_served():
    env, backdrop = started(scenario(load=1e4, max_flows=[2, 1], name="$x^$"))
    before = env.render()
    env.step(np.array([1, 1, -1, 1], np.float32))
    after = env.render()
    assert [share(box, pale(BLUE)) for box in cut(before, backdrop.channel_boxes)] == [1] * 4
    assert [share(bar, DARK) for bar in cut(before, backdrop.queue_boxes)] == [1, 1]
    alone, shared, vacant, other = cut(after, backdrop.channel_boxes)
    assert share(alone, BLUE) == share(vacant, pale(BLUE)) == 1
    assert min(share(box, part) for box in (shared, other) for part in (DARK, BLUE)) > 0.2
    assert [share(bar, BLUE) for bar in cut(after, backdrop.queue_boxes)] == [1, 1]


def test_a_controllers_frame_shows_who_holds_each_channel_and_which_are_off():
    env, backdrop = started("two-cells", "RanSliceControl-v0")
    by_band = np.lexsort(backdrop.channel_boxes[:, [2, 0]].T)
    starts = [
        start for s in env.unwrapped.network.scenario.slices for start in s.channel_starts_mhz
    ]
    starts = np.reshape(starts, (2, 3))
    # Each row is a slice's wish for the bands at 0, 20 and 40 MHz. Web comes before video.
    wishes = np.array([[-1, 1, 1], [1, -1, -1], [1, -1, -1], [-1, -1, 1]], np.float32)
    env.step(
        np.concatenate([own[(starts[n // 2] / 20).astype(int)] for n, own in enumerate(wishes)])
    )
    shown = list(map(hue, cut(env.render(), backdrop.channel_boxes[by_band])))
    assert shown == [BLUE, ORANGE, ORANGE, ORANGE, WHITE, BLUE]


def test_slices_of_one_tenant_in_a_cell_are_numbered_if_their_names_are_long():
    document = changed("two-cells", provider="web")
    document["providers"] = document["providers"][:1]
    for slice_ in document["slices"]:
        slice_["name"] *= 5
    env, backdrop = started(document)
    assert backdrop.tags == ["1", "2", "3", "4"]
    boxes = cut(env.render(), backdrop.channel_boxes)
    assert all(0.9 < share(box, pale(BLUE)) < 1 for box in boxes)


def test_the_fuller_cell_is_darker():
    document = scenario(load=1e4)
    document["providers"][0]["cell_shares"] = {"cell1": 0, "cell2": 1}
    env, backdrop = started(document)
    (cells,) = cut(env.render(), [backdrop.map_box])
    west, east = (np.median(half) for half in np.array_split(cells, 2, axis=1))
    assert east < west - 40


@pytest.mark.parametrize(("cells", "last"), [(19, "cell19"), (91, "91")])
def test_cells_have_names_that_can_be_read(cells, last):
    axes = Figure(figsize=(5, 5)).subplots()
    draw_cells(axes, hexagonal_scenario(cells))
    assert [len(axes.texts), axes.texts[-1].get_text()] == [cells, last]
    assert min(text.get_size() for text in axes.texts) >= 9


def test_a_frame_depends_on_neither_earlier_frames_nor_the_users_style():
    env, _ = started("paper-multi")
    for _ in range(20):
        env.step(env.action_space.sample())
        frame = env.render()
    with matplotlib.style.context("dark_background"):
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(env)).render(), frame)


def test_a_window_shows_the_same_frames_and_closes(monkeypatch):
    pyplot.switch_backend("agg")
    monkeypatch.setattr(backend_registry, "resolve_backend", lambda name: (name, "tk"))
    monkeypatch.setattr(pyplot, "pause", lambda seconds: None)
    env, _ = started("two-cells")
    shown = gym.make("RanSlice-v0", scenario="two-cells", render_mode="human")
    shown.reset(seed=0)
    for each in (env, shown):
        each.step(np.ones(6, np.float32))
    np.testing.assert_array_equal(pyplot.gca().images[0].get_array(), env.render())
    shown.close()
    assert pyplot.get_fignums() == []
