import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

from analytic import InputError
from policies import evaluate, load_policy
from ranslice_gym import RanSliceEnv
from ranslice_gym.multi_agent import RanSliceParallelEnv
from ranslice_gym.sb3 import RanSliceVecEnv
from tests.builders import scenario

OPTIONS = {"credit": True, "reassignment_cost": 0.25, "horizon_s": 3}
ACTIONS = np.random.default_rng(0).uniform(-1, 1, (60, 3, 15)).astype(np.float32)


def test_the_price_is_paid_for_each_channel_that_a_flow_loses_and_credit_is_the_graphs():
    free, priced = (
        RanSliceEnv("congested"),
        RanSliceEnv("congested", **OPTIONS | {"horizon_s": 200}),
    )
    free.reset(seed=0), priced.reset(seed=0)
    total = 0
    for scores in ACTIONS[:, 0]:
        before = priced.snapshot()
        ranks = (-scores.reshape(3, 5)).argsort().argsort()
        chosen = (ranks < before.flows[0, :, None]).reshape(1, -1)
        lost = before.occupied & ~chosen
        _, reward, _, _, info = priced.step(scores)
        assert reward == pytest.approx(free.step(scores)[1] - 0.25 * lost.sum())
        np.testing.assert_array_equal(info["reassigned"], lost[0])
        credit = priced.graph.credit(before.flows, chosen)
        np.testing.assert_allclose(info["credit"], (credit.gain - credit.harm)[0])
        total += lost.sum()
    assert total > 20
    check_env(gym.make("RanSlice-v0", **OPTIONS).unwrapped)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_environment_reports_them_as_gymnasiums_own_does(mode):
    native = gym.make_vec("RanSlice-v0", 3, autoreset_mode=mode, **OPTIONS)
    plain = gym.make_vec("RanSlice-v0", 3, "sync", {"autoreset_mode": mode}, **OPTIONS)
    assert data_equivalence(native.reset(seed=0), plain.reset(seed=0))
    for actions in ACTIONS:
        assert data_equivalence(native.step(actions), plain.step(actions))


def test_the_other_forms_report_and_charge_the_same():
    single, adapter = RanSliceEnv(**OPTIONS), RanSliceVecEnv(1, **OPTIONS)
    agents = RanSliceParallelEnv(**OPTIONS)
    single.reset(seed=0), adapter.seed(0), adapter.reset(), agents.reset(seed=0)
    for scores in ACTIONS[:8, 0]:
        _, reward, _, _, info = single.step(scores)
        _, rewards, _, _, infos = agents.step(
            dict(zip(agents.agents, scores.reshape(3, 5), strict=True))
        )
        assert sum(rewards.values()) == pytest.approx(reward)
        np.testing.assert_array_equal(
            np.ravel([i["credit"] for i in infos.values()]), info["credit"]
        )
        np.testing.assert_array_equal(adapter.step(scores[None])[3][0]["credit"], info["credit"])


@pytest.mark.parametrize(
    "options", [{"reassignment_cost": -1}, {"reassignment_cost": 1, "action_mode": "placement"}]
)
def test_a_price_that_cannot_apply_is_refused(options):
    with pytest.raises(InputError, match="reassignment_cost"):
        RanSliceEnv(**options)


@pytest.mark.parametrize(("name", "idle"), [("lt", False), ("max-weight", True)])
def test_solved_simulated_and_counted_reassignments_agree(name, idle):
    document = scenario(((0, 20), (0, 20), (0, 20, 40)), load=4, max_flows=4)
    exact, simulated = (
        evaluate(document, name, method=method, idle=idle, flows=100_000)[0].reassignments_per_event
        for method in ("exact", "simulation")
    )
    assert simulated.value == pytest.approx(exact.value, abs=2 * simulated.half_width)
    assert simulated.half_width < 0.03 * exact.value
    envs = gym.make_vec("RanSlice-v0", 200, scenario=document, idle=idle, credit=True)
    envs.reset(seed=0)
    policy = load_policy(name, document)
    counts = [envs.step(policy.act(envs.snapshot()))[4]["reassigned"].sum(1) for _ in range(500)]
    assert np.mean(counts[200:]) == pytest.approx(exact.value, rel=0.05)


def test_policies_that_only_place_flows_never_reassign():
    scores = evaluate(scenario(), ["random", "least-interfered"], flows=2000)
    assert [score.reassignments_per_event.value for score in scores] == [0, 0]
