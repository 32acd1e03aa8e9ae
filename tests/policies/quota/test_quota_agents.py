import shlex
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import VecFrameStack

import policies
from analytic import InputError
from policies.periodic import tuning
from policies.training.settings import command, config_for
from ranslice_cli.main import main
from ranslice_gym import QuotaTask, RanSliceQuotaEnv, RanSliceQuotaVectorEnv
from ranslice_gym.sb3 import RanSliceQuotaVecEnv
from tests.builders import with_quotas

pytestmark = pytest.mark.usefixtures("_short_curve", "_short_probes")

QUICK = {"task": "quota", "steps": 1, "report": False, "hyperparameters": {"n_envs": 8}}
SETTINGS = {"period_s": 0.2, "ratio_step": 5, "action_delay": 1, "report_delay": 2}


def mean_cost(act, document, **options):
    envs = RanSliceQuotaVectorEnv(64, document, horizon_s=1e6, **options)
    envs.reset(seed=1)
    rewards = [envs.step(act(envs.snapshot()))[1] for _ in range(900)]
    by_env = 1 - np.mean(rewards[200:], axis=0)
    return by_env.mean(), 2 * by_env.std() / 8


# The agents are untrained.
@pytest.mark.filterwarnings("ignore:.*starves")
@pytest.mark.parametrize(
    "given",
    [
        {"network": "cells", "observed_reports": ["served_mbit", "neighbour_power"]},
        {"algo": "dqn"},
    ],
)
def test_a_saved_agent_is_scored_as_it_acts_in_its_own_environment(given):
    document = with_quotas(0)
    run = policies.train(document, **QUICK | SETTINGS | given)
    agent = policies.load_policy(run.folder, document)
    scores = policies.evaluate(document, [agent, "static"], period_s=0.2, flows=30_000)
    own = SETTINGS | {"report_memory": 16, "observed_reports": given.get("observed_reports")}
    assert scores[0].task == QuotaTask(**own, paused_prbs="auto")
    expected, spread = mean_cost(agent.act, document, **own)
    assert abs(scores[0].isolation_cost - expected) < spread + scores[0].half_width.isolation_cost
    with pytest.raises(InputError, match="belongs to the quota task, not to the control task"):
        policies.evaluate(document, agent, task="control")
    with pytest.raises(InputError, match="observed_reports must have it"):
        policies.evaluate(document, agent, observed_reports=["served_mbit"])


def test_a_runs_command_repeats_it(monkeypatch):
    monkeypatch.setattr(tuning, "_BUDGET", 1e5)
    given = QUICK | SETTINGS | {"observed_reports": ["served_mbit", "active_users"]}
    run = policies.train("two-cells", **given)
    words = shlex.split(command(config_for(run.network, run.settings)))[1:]
    with pytest.raises(SystemExit) as ended:
        main([*words, "--out", "again", "--flows", "1000"])
    assert not ended.value.code
    weights = [(own / "weights.safetensors").read_bytes() for own in (run.folder, Path("again"))]
    assert weights[0] == weights[1]


@pytest.mark.usefixtures("_without_gap")
def test_sb3_models_are_scored_in_the_task_and_wrappers_of_their_training():
    envs = VecFrameStack(RanSliceQuotaVecEnv(4, ratio_step=10, action_delay=1), 2)
    discrete = RanSliceQuotaEnv(action_mode="discrete", observations="counts", period_s=0.5)
    stacked, counting = PPO("MlpPolicy", envs, seed=0), DQN("MlpPolicy", discrete, buffer_size=9)
    (score,) = policies.evaluate("two-cells", stacked, flows=2_000)
    assert (score.method, score.task) == ("simulation", QuotaTask(ratio_step=10, action_delay=1))
    (score,) = policies.evaluate("two-cells", counting, method="exact")
    assert score.task == QuotaTask(0.5)


@pytest.mark.slow
def test_a_controller_learns_to_beat_the_best_fixed_quotas():
    given = {"period_s": 0.5, "ratio_step": 50, "observations": "counts", "steps": 500_000}
    run = policies.train("two-cells", task="quota", report=False, **given)
    (score,) = policies.evaluate("two-cells", run.folder)
    assert score.method == "exact"
    assert score.gap_closed.value > 0.3
