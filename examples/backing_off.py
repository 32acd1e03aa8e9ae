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
steps = [env.step(agent.act(env.snapshot())[0])[4] for _ in range(3_000)]
info = {key: np.array([own[key] for own in steps]) for key in steps[0]}
slices, heard = env.network.scenario.slices, QuotaTask().neighbours(env.network)
is_video = np.array([own.provider == "video" for own in slices])
files_of = np.flatnonzero([own.provider == "files" for own in slices])

# Find a slow video that became fast once the neighbour that it hears most was paused.
mbps, ratio = info["user_throughput_mbps"], info["max_ratio"]
strongest = files_of[heard[np.arange(len(slices)), info["neighbour_power"].argmax(axis=2)]]


def clarity(step: int, video: int) -> float:
    files, after = strongest[step, video], slice(step + 1, step + 4)
    before = info["prb_utilisation"][step - 2 : step + 1, files].mean()
    return before + (ratio[after, files] == 0).mean() + (mbps[after, video] / 25).clip(max=1).min()


slow = np.argwhere(is_video & (mbps > 0) & (mbps < 12))
step, video = max((own for own in slow if 10 < own[0] < 2_990), key=lambda own: clarity(*own))
files, shown = strongest[step, video], slice(step - 4, step + 9)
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
