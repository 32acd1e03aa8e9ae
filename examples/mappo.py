"""TorchRL runs MAPPO on hex-7: an actor for each cell, and one critic that sees the true state.

It needs `pip install torchrl`. Usage: python examples/mappo.py [STEPS]
"""

import sys

import torch
from tensordict.nn import NormalParamExtractor, TensorDictModule
from torchrl.collectors import Collector
from torchrl.data import Unbounded
from torchrl.envs import GymWrapper, default_info_dict_reader
from torchrl.modules import MLP, MultiAgentMLP, ProbabilisticActor, TanhNormal
from torchrl.objectives import MAPPOLoss

import policies
from ranslice_gym import RanSliceMultiAgentVectorEnv

NETWORKS, ROLLOUT, MINIBATCH, EPOCHS = 64, 2048, 256, 4

if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 50 * ROLLOUT
    torch.manual_seed(0)
    envs = RanSliceMultiAgentVectorEnv(NETWORKS, "hex-7", autoreset_mode="Disabled")
    (cells, seen), (_, scores) = envs.single_observation_space.shape, envs.single_action_space.shape
    (state_size,) = envs.state_space.shape
    env = GymWrapper(envs)
    env.set_info_dict_reader(
        default_info_dict_reader(["state"], [Unbounded((NETWORKS, state_size))])
    )
    env.set_seed(0)

    actors = torch.nn.Sequential(
        MultiAgentMLP(seen, 2 * scores, cells, centralized=False, share_params=False, depth=1),
        NormalParamExtractor(),
    )
    policy = ProbabilisticActor(
        TensorDictModule(actors, ["observation"], ["loc", "scale"]),
        ["loc", "scale"],
        distribution_class=TanhNormal,
        return_log_prob=True,
    )
    critic = TensorDictModule(
        MLP(state_size, (cells, 1), depth=2, num_cells=64), ["state"], ["state_value"]
    )
    loss = MAPPOLoss(policy, critic)
    # The shaped reward credits an action at once, so it needs no discount.
    loss.make_value_estimator(gamma=0.0, lmbda=0.9)
    optimiser = torch.optim.Adam(loss.parameters(), 3e-3)

    sizes = {"frames_per_batch": ROLLOUT, "total_frames": steps}
    for rollout in Collector(env, policy, auto_register_policy_transforms=False, **sizes):
        # TorchRL wants a last axis of 1.
        rollout["next", "reward"] = rollout["next", "reward"].unsqueeze(-1)
        with torch.no_grad():
            samples = loss.value_estimator(rollout).reshape(-1)
        for _ in range(EPOCHS):
            for rows in torch.randperm(ROLLOUT).split(MINIBATCH):
                terms = loss(samples[rows])
                optimiser.zero_grad()
                (terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]).backward()
                optimiser.step()

    mappo = policies.Actor(lambda x: actors(x)[0].tanh(), env=envs, tensors=True, name="MAPPO")
    for score in policies.evaluate("hex-7", ["random", "lt", mappo], flows=50_000):
        print(f"{score.policy}: isolation cost {score.isolation_cost:.3f} ({score.method})")
