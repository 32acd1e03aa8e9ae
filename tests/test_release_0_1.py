"""What release 0.1.0 stored and computed, from its commit b0148c9, still holds."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from llvmlite.binding import get_host_cpu_features

import policies
from analytic import Network
from tests.stored.add_samples import STORED
from tests.stored.comparing import assert_holds, read_csv, resume, run

RELEASE = STORED / "release-0.1.0"
CASES = json.loads((RELEASE / "trajectories.json").read_text())
# Rates on demand are summed in the processor's own order, and a trajectory magnifies their last
# bit. So these cases are compiled for the kind of processor that stored them.
RATES_ON_DEMAND = "RanSlice-Hex19-v0", "crowded"
STORING_PROCESSOR = {"NUMBA_CPU_NAME": "znver2", "NUMBA_CPU_FEATURES": "-sse4a"}


@pytest.fixture(autouse=True)
def _stored_files(_own_folders):
    shutil.copytree(RELEASE, ".", dirs_exist_ok=True)


def test_format_1_scenarios_keep_their_rates_and_shares():
    with np.load("rates.npz") as kept:
        for name in {key.split("/")[0] for key in kept}:
            network = Network(name)
            service = network.service_rates(kept[f"{name}/active"])
            # Rates on demand are summed in single precision, in the processor's own order.
            np.testing.assert_allclose(service, kept[f"{name}/service"], rtol=2e-6)
            np.testing.assert_allclose(network.arrival_rate, kept[f"{name}/arrival"], rtol=1e-12)
            np.testing.assert_allclose(network.clear_rate_mbps, kept[f"{name}/clear"], rtol=1e-12)


def assert_trajectory_is_unchanged(name):
    env_id, options = CASES[name]
    env = gym.make(env_id, **options)
    env.reset(seed=7)
    with np.load("trajectories.npz") as kept:
        steps = [env.step(action / np.float32(3)) for action in kept[f"{name}/actions"]]
        np.testing.assert_array_equal([s[4]["flows"] for s in steps], kept[f"{name}/flows"])
        np.testing.assert_allclose([s[4]["dt"] for s in steps], kept[f"{name}/dt"], atol=1e-5)
        np.testing.assert_allclose([s[1] for s in steps], kept[f"{name}/rewards"], atol=1e-4)


@pytest.mark.parametrize("name", [name for name in CASES if name not in RATES_ON_DEMAND])
def test_a_seeded_trajectory_is_unchanged(name):
    assert_trajectory_is_unchanged(name)


@pytest.mark.release
@pytest.mark.skipif(not get_host_cpu_features().get("avx2"), reason="They were stored with AVX2.")
def test_a_seeded_trajectory_with_rates_on_demand_is_unchanged():
    code = (
        "from tests.test_release_0_1 import *\n"
        "for name in RATES_ON_DEMAND: assert_trajectory_is_unchanged(name)"
    )
    variables = os.environ | STORING_PROCESSOR | {"PYTHONPATH": str(STORED.parents[1])}
    subprocess.run([sys.executable, "-c", code], env=variables, check=True)


def test_its_agent_and_tables_keep_their_scores(capsys):
    kept = json.loads(Path("evaluate.json").read_text())
    flags = [f"--policy={result['policy']}" for result in kept["results"]]
    assert_holds(kept, run(capsys, "evaluate", "scenario.toml", *flags))


def test_its_stopped_run_resumes_and_ends():
    finished, steps = resume("stopped")
    assert (steps[0] > 4500, steps[-1], finished.settings["network"]) == (True, 9000, "graph")


def test_its_episode_is_recorded_again():
    policies.record_episode("scenario.toml", "agent", "new", horizon_s=3)
    assert_holds(read_csv("episode/flows.csv"), read_csv("new/flows.csv"))
