"""Plot a moment in which one cell of city-services pauses its downloads for a neighbour's video.

Usage: python examples/backing_off.py PICTURE [AGENT]
"""

import sys

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

import policies
from ranslice_gym import QuotaTask

VIDEO, FILES, PERIOD_S = "#009e73", "#0072b2", 0.1
agent = policies.load_policy((sys.argv[2:] or ["pretrained"])[0], "city-services", task="quota")
env = gym.make("RanSliceQuota-CityServices-v0", report_memory=16).unwrapped
env.reset(seed=0)
steps = [env.step(agent.act(env.snapshot())[0])[4] for _ in range(1_000)]
info = {key: np.array([own[key] for own in steps]) for key in steps[0]}
slices, heard = env.network.scenario.slices, QuotaTask().neighbours(env.network)
is_video = np.array([own.provider == "video" for own in slices])
files_of = np.flatnonzero([own.provider == "files" for own in slices])

# Find where a neighbour was sending at full speed, and was then paused while a video heard it.
was_sending = info["prb_utilisation"][:-2, files_of[heard]] > 0.9
is_paused = info["max_ratio"][:, files_of[heard]] == 0
power = info["neighbour_power"][1:-1] * is_video[:, None] * was_sending * is_paused[2:]
power *= info["user_throughput_mbps"][1:-1, :, None] < 12
power *= (info["prb_utilisation"][1:-1] > 0.6)[..., None]
step, video, column = np.unravel_index(power[10:-20].argmax(), power[10:-20].shape)
files, shown = files_of[heard[video, column]], slice(step + 5, step + 25)
edges_s = PERIOD_S * np.arange(shown.start, shown.stop + 1)

figure = Figure(figsize=(8, 5), dpi=110, layout="constrained")
above, below = figure.subplots(2, sharex=True)
above.stairs(info["user_throughput_mbps"][shown, video], edges_s, color=VIDEO, fill=True)
above.axhline(15, color="black", linestyle="--", label="what the SLA asks for")
above.set(title=f"Video in {slices[video].cell}", ylabel="user throughput (Mbit/s)")
used = 100 * info["prb_utilisation"][shown, files]
below.stairs(used, edges_s, color=FILES, fill=True, label="PRBs in use")
below.stairs(
    info["max_ratio"][shown, files], edges_s, color="black", baseline=None, label="maximum ratio"
)
below.set(title=f"Downloads in its neighbour, {slices[files].cell}", xlabel="time (s)")
below.set(ylabel="% of the carrier", ylim=(-3, 135), yticks=[0, 50, 100])
above.legend(loc="upper left", frameon=False)
below.legend(loc="upper left", ncols=2, frameon=False)
figure.savefig(sys.argv[1])
