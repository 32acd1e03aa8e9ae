"""Datasets that Minari loads, whose environment replays them."""

import minari
import numpy as np
import pytest

import policies
from analytic import InputError
from tests.builders import with_slas


@pytest.mark.parametrize(
    ("scenario", "policy", "options"),
    [
        ("congested", "lt", {"reward": "cost", "horizon_s": 30}),
        ("two-cells", "best-static", {"period_s": 0.5, "reslice": True, "horizon_s": 30}),
        (
            "two-cells",
            "best-static",
            {"task": "quota", "period_s": 0.5, "ratio_step": 50, "horizon_s": 30},
        ),
    ],
    ids=["event", "control", "quota"],
)
@pytest.mark.slow
def test_the_baselines_dataset_replays_and_scores_0(monkeypatch, scenario, policy, options):
    summary = policies.record_episode(scenario, policy, "out", minari=True, episodes=3, **options)
    monkeypatch.setenv("MINARI_DATASETS_PATH", "out/minari")
    dataset = minari.load_dataset(summary["dataset"])
    returns = np.array([own.rewards.sum() for own in dataset])
    assert (len(returns), returns[0]) == (3, pytest.approx(summary["return"]))
    assert minari.get_normalized_score(dataset, returns).mean() == pytest.approx(0, abs=1e-9)
    assert summary["ref_max_score"] > summary["ref_min_score"]
    env, episode = dataset.recover_environment(), dataset[2]
    seen = [env.reset(seed=2)[0], *(env.step(action)[0] for action in episode.actions)]
    assert np.array(seen) == pytest.approx(episode.observations)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no rule beats")
@pytest.mark.parametrize(("task", "policy"), [("event", "lt"), ("quota", "static")])
def test_a_dataset_has_the_costs_that_its_environment_gives(monkeypatch, task, policy):
    options = {"task": task, "minari": True, "episodes": 1, "horizon_s": 5}
    summary = policies.record_episode(with_slas("hex-7", 0.3), policy, "out", **options)
    monkeypatch.setenv("MINARI_DATASETS_PATH", "out/minari")
    dataset = minari.load_dataset(summary["dataset"])
    env, episode = dataset.recover_environment(), dataset[0]
    infos = [env.reset(seed=0)[1], *(env.step(action)[4] for action in episode.actions)]
    assert episode.infos["cost"] == pytest.approx([info["cost"] for info in infos])
    assert episode.infos["cost"].any()


def test_episodes_need_a_dataset():
    with pytest.raises(InputError, match="--minari"):
        policies.record_episode("congested", "lt", "out", episodes=2)
