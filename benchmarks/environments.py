"""The environments, the simulator and training, beside their peers."""

import importlib.util
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle, islice
from typing import Any
from unittest.mock import patch

import ciw
import gymnasium as gym

import analytic
import policies
from benchmarks.measuring import cores, in_turn, report, seconds
from ranslice_gym.sim import threads as pool


def stepper(env: Any, steps: int) -> Callable[[], float]:
    """Measures steps per second, with random actions drawn beforehand, and resets included."""
    copies = getattr(env, "num_envs", 0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(64 if copies else 1000)]
    env.reset(seed=0)

    def run() -> None:
        for action in islice(cycle(actions), steps):
            _, _, terminated, truncated, _ = env.step(action)
            if not copies and (terminated or truncated):
                env.reset()

    return lambda: steps * max(copies, 1) / seconds(run)


def environments() -> None:
    cartpole, single, city, native = in_turn(
        15,
        stepper(gym.make("CartPole-v1"), 30_000),
        stepper(gym.make("RanSlice-v0"), 30_000),
        stepper(gym.make("RanSlice-Hex19-v0"), 10_000),
        stepper(gym.make_vec("RanSlice-v0", 1024), 1000),
    )
    for name, rates in (("CartPole-v1", cartpole), ("paper-single", single), ("hex-19", city)):
        report(f"one environment, {name}", rates, "steps/s")
    report("1,024 environments, paper-single", native, "steps/s")
    report("one environment over CartPole-v1", single / cartpole, "times")
    report("1,024 environments over CartPole-v1", native / cartpole, "times")
    if not importlib.util.find_spec("mobile_env"):
        print("  mobile-env is not installed, so its ratios were not measured.")
        return
    for ours, peer, steps in (
        ("RanSlice-v0", "mobile-small-central-v0", 300),
        ("RanSliceControl-TwoCells-v0", "mobile-small-central-v0", 300),
        ("RanSlice-Hex19-v0", "mobile-large-central-v0", 50),
    ):
        fast, slow = in_turn(
            5, stepper(gym.make(ours), 10_000), stepper(gym.make(f"mobile_env:{peer}"), steps)
        )
        report(f"{ours} over {peer}", fast / slow, "times")


def threads() -> None:
    """Our waiting threads, and a plain executor in their place."""
    executor = ThreadPoolExecutor(1)

    def by_executor(kernel: Any, arguments: Any, spans: Any) -> None:
        other = executor.submit(kernel, *arguments, *spans[1])
        kernel(*arguments, *spans[0])
        other.result()

    for count, steps in ((1024, 1000), (8192, 100)):
        with cores(2):
            one, two = (
                stepper(gym.make_vec("RanSlice-v0", count, threads=n), steps) for n in (1, 2)
            )
            plain = patch.object(pool, "run_in_threads", by_executor)(two)
            one, two, plain = in_turn(11, one, two, plain)
        report(f"{count:,} environments, two threads over one", two / one, "times")
        report("the same with a ThreadPoolExecutor", plain / one, "times")


def simulation() -> None:
    document = analytic.hexagonal_scenario(1, channels=5).to_mapping()
    network, flows, peer_flows = analytic.Network(document), 300_000, 20_000
    queue = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(network.arrival_rate[0])],
        service_distributions=[ciw.dists.Exponential(network.clear_rate_mbps[0] / 80)],
        number_of_servers=[5],
        queue_capacities=[5],
    )

    def with_ciw() -> None:
        ciw.Simulation(queue).simulate_until_max_customers(peer_flows, method="Arrive")

    def with_ours(count: int) -> float:
        return count / seconds(
            lambda: policies.evaluate(document, "lt", method="simulation", flows=count)
        )

    default, longer, peer = in_turn(
        7,
        lambda: with_ours(flows),
        lambda: with_ours(10 * flows),
        lambda: peer_flows / seconds(with_ciw),
    )
    report("Ciw, M/M/5/10", peer, "flows/s")
    report("300,000 flows over Ciw", default / peer, "times")
    report("3,000,000 flows over Ciw", longer / peer, "times")


def training() -> None:
    from stable_baselines3.common.vec_env import VecNormalize

    from ranslice_gym.sb3 import RanSliceVecEnv

    def share(layer: type) -> float:
        step_wait, inside_s = layer.step_wait, []

        def timed(env: Any) -> Any:
            result = []
            inside_s.append(seconds(lambda: result.append(step_wait(env))))
            return result[0]

        with tempfile.TemporaryDirectory() as folder, patch.object(layer, "step_wait", timed):
            total_s = seconds(
                lambda: policies.train("congested", steps=300_000, out=folder, report=False)
            )
        return 100 * sum(inside_s) / total_s

    bare, wrapped = in_turn(3, lambda: share(RanSliceVecEnv), lambda: share(VecNormalize))
    report("PPO on congested, in the environment", bare, "%")
    report("with the trainer's reward wrappers", wrapped, "%")
