"""The forms with an axis or a row for agents, against PettingZoo's and the single environment."""

import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from stable_baselines3.common.vec_env import VecNormalize

from analytic import InputError
from ranslice_gym import RanSliceMultiAgentVectorEnv, RanSliceQuotaEnv, multi_agent, sb3
from tests.builders import with_slas

PREFIXES = {"event": "RanSlice", "control": "RanSliceControl", "quota": "RanSliceQuota"}
# Its cells, slices and tenants all differ in size.
UNEVEN = with_slas("two-cells", 0.3, 2)
UNEVEN["slices"][0]["max_flows"] = 7
UNEVEN["providers"][1]["cell_shares"] = {"west": 1, "east": 0}
del UNEVEN["slices"][3]
CASES = [
    ("event", {"agents": "cell"}, {"credit": True, "reassignment_cost": 0.1}),
    ("event", {"agents": "tenant", "view": "shared"}, {"flow_sizes": "fixed"}),
    ("event", {"agents": "slice"}, {"bandit": True}),
    ("control", {"agents": "slice"}, {"action_mode": "shares"}),
    ("control", {"agents": "cell", "rewards": "shared"}, {"observations": "reports"}),
    ("quota", {"agents": "tenant"}, {"period_s": 0.5, "reward": "sla"}),
]


def padded(parts, shape):
    rows = np.zeros(shape)
    for row, part in zip(rows, parts, strict=True):
        row[: len(part)] = part
    return rows


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize(("task", "team", "options"), CASES)
def test_a_row_follows_the_pettingzoo_environment_across_episodes(task, team, options, mode):
    options = team | options | {"horizon_s": 2}
    envs = RanSliceMultiAgentVectorEnv(2, UNEVEN, task=task, autoreset_mode=mode, **options)
    game = getattr(multi_agent, f"{PREFIXES[task]}ParallelEnv")(UNEVEN, **options)
    envs.reset(seed=0), game.reset(seed=1), envs.action_space.seed(0)
    names, ends = game.possible_agents, 0
    for _ in range(60):
        seen, rewards, terminated, truncated, info = envs.step(acts := envs.action_space.sample())
        assert seen in envs.observation_space
        if game.agents:
            cut = {a: acts[1, i, : game.action_space(a).shape[0]] for i, a in enumerate(names)}
            views, paid, over, cut_short, infos = game.step(cut)
            assert (terminated[1], truncated[1]) == (over[names[0]], cut_short[names[0]])
            assert rewards[1].tolist() == list(paid.values())
        else:
            views, infos = game.reset()
            assert not rewards[1].any()
        ends += not game.agents
        if mode == "SameStep" and not game.agents:
            assert not info["cost"][1].any()
            seen, info = info["final_obs"], info["final_info"]
        assert (seen[1] == padded(views.values(), seen[1].shape)).all()
        assert (info["state"][1] == game.state()).all()
        assert info["cost"][1].tolist() == [infos[name]["cost"] for name in names]
        for key in infos[names[0]].keys() - {"dt", "cost"}:
            assert (
                info[key][1] == padded([infos[a][key] for a in names], info[key][1].shape)
            ).all()
        if mode == "SameStep" and not game.agents:
            game.reset()
    assert ends > 0


@pytest.mark.parametrize(("task", "team", "options"), CASES)
def test_sb3s_rows_are_the_agents_with_their_numbers(task, team, options):
    options = options | {"horizon_s": 2}
    envs = RanSliceMultiAgentVectorEnv(
        2, UNEVEN, task=task, autoreset_mode="SameStep", **team, **options
    )
    rows = sb3.VecSharedPolicy(
        getattr(sb3, f"{PREFIXES[task]}VecEnv")(2, UNEVEN, **options), **team
    )
    count = len(envs.possible_agents)

    def numbered(seen):
        return np.vstack([np.c_[agents, np.eye(count)] for agents in seen])

    rows.seed(0), envs.action_space.seed(0)
    assert (rows.reset() == numbered(envs.reset(seed=0)[0])).all()
    for _ in range(40):
        seen, rewards, terminated, truncated, info = envs.step(acts := envs.action_space.sample())
        row_seen, row_rewards, dones, infos = rows.step(np.concatenate(acts))
        assert (row_seen == numbered(seen)).all()
        assert row_rewards == pytest.approx(rewards.ravel())
        assert (dones == (terminated | truncated).repeat(count)).all()
        assert [row["TimeLimit.truncated"] for row in infos] == truncated.repeat(count).tolist()
        costs = info["cost"] + info.get("final_info", {"cost": 0})["cost"]
        assert [row["cost"] for row in infos] == costs.ravel().tolist()
        if dones[-1]:
            assert (infos[-1]["terminal_observation"] == numbered(info["final_obs"][1:])[-1]).all()


@pytest.mark.parametrize("options", [{}, {"vary_loads": True}, {"bandit": True}])
def test_own_rewards_add_up_to_the_shared_one(options):
    own, shared = (
        RanSliceMultiAgentVectorEnv(8, "two-cells", rewards=rewards, **options)
        for rewards in ("own", "shared")
    )
    assert data_equivalence(own.reset(seed=0), shared.reset(seed=0))
    for _ in range(30):
        actions = own.action_space.sample()
        assert own.step(actions)[1].sum(1) == pytest.approx(shared.step(actions)[1][:, 0])


@pytest.mark.parametrize("task", PREFIXES)
def test_only_the_agent_whose_sla_is_broken_has_a_cost(task):
    scenario = with_slas("two-cells", 1e-3, 1e3)
    scenario["slices"] = [slice_ | {"max_flows": 60} for slice_ in scenario["slices"]]
    envs = RanSliceMultiAgentVectorEnv(8, scenario, task=task, agents="slice")
    envs.reset(seed=0)
    costs = sum(envs.step(np.ones(envs.action_space.shape))[4]["cost"].sum(0) for _ in range(20))
    strict = scenario["providers"][0]["name"]
    assert (costs > 0).tolist() == [slice_["provider"] == strict for slice_ in scenario["slices"]]


def test_the_state_has_the_present_counts_after_the_late_reports():
    single = RanSliceQuotaEnv(report_delay=2)
    envs = RanSliceMultiAgentVectorEnv(1, task="quota", report_delay=2)
    single.reset(seed=0), envs.reset(seed=0)
    for _ in range(20):
        observation, *_, info = single.step(np.zeros(8))
        (state,) = envs.step(np.zeros((1, 2, 4)))[4]["state"]
        assert state in envs.state_space
        assert state == pytest.approx(np.r_[observation, info["flows"] / single.network.max_flows])


def test_the_masks_are_pettingzoos_with_padding_that_is_allowed():
    options = {"agents": "cell", "action_mode": "sets"}
    envs = RanSliceMultiAgentVectorEnv(1, UNEVEN, **options)
    (masks,) = envs.reset(seed=0)[1]["action_mask"]
    infos = multi_agent.RanSliceParallelEnv(UNEVEN, **options).reset(seed=0)[1]
    for mask, info in zip(masks, infos.values(), strict=True):
        real = np.concatenate(info["action_mask"]).tolist()
        assert mask.tolist() == real + [True] * (len(mask) - len(real))
    assert "action_mask" not in RanSliceMultiAgentVectorEnv(masks=False, **options).reset()[1]


def test_wrong_use_is_named():
    envs = RanSliceMultiAgentVectorEnv(2, "hex-7")
    envs.reset()
    with pytest.raises(InputError, match=r"shape \(2, 7, 3\), not \(2, 21\)"):
        envs.step(np.zeros((2, 21)))
    with pytest.raises(InputError, match="bare"):
        sb3.VecSharedPolicy(VecNormalize(sb3.RanSliceVecEnv()))
    with pytest.raises(InputError, match="numbers of choices"):
        sb3.VecSharedPolicy(sb3.RanSliceVecEnv(1, "two-cells", action_mode="sets"), agents="slice")
