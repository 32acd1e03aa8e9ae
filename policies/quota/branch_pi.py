"""Policy iteration by trials on copies of a state, as a Stable-Baselines3 algorithm."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, PyTorchObs, Schedule
from stable_baselines3.common.vec_env import VecEnv
from torch import Tensor, nn

from analytic import InputError, Network
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import check_count
from analytic.core.jit import kernel
from analytic.network.radio.rate_model import RateModel
from analytic.quota.carriers import own_quotas
from policies.agents.quota import LEVELS, BoundActor, SliceActor, gathered, limits_s
from policies.quota.critic import Critic, TrueState, TrueStates
from policies.toolkit.stepwise import StepwisePolicy, TakingTurns
from ranslice_gym.periodic.task import PeriodicEngine
from ranslice_gym.quota.task import QuotaTask
from ranslice_gym.sb3 import TaskVecEnv
from ranslice_gym.sim.flows import admit, waiting_flow
from ranslice_gym.sim.state import State

WIDTH, ROUNDS, LEARNING_RATE = 32, 1, 3e-3
# The actor waits for this many updates of the critic, or this share of a shorter run.
_HEAD_START, _MOST_HEAD_START = 100, 0.1
_ACTOR_NORM, _CRITIC_NORM = 1.0, 3.0
# How often a level that the actor rules out is tried, and a slice that is idle.
_LEAST_CHANCE, _LEAST_ACTIVITY = 0.05, 0.1
# A slice also hears its neighbours through the users that it will get.
_USERS_TO_COME = 0.1
# Leaving a scenario's own ratio costs this share of the mean gain, so idle changes die out.
_COST_OF_LEAVING = 0.02
# Or an agent would gain by abandoning a tenant: a buffer full of late flows costs as much as this
# many times all its slice's arrivals being late. A slice that outranks another counts for more.
_LATENESS, _PRIORITY = 1.0, 1.25
# A critic sees too little of the backlog that pauses build up. So holding a flow back for its whole
# limit costs this share of a violation, or the second if a flow's age is reported late or never.
_WAITING, _BLIND_WAITING = 0.2, 0.8
# Under overload, any gain is one tenant's at another's cost. That is for the operator's ratios.
_CROWDED = 0.45
# Pauses feed on the backlog that they build. Training does without this brake, or would undo it.
_RESTRAINT = 1.0
_SCALE_MEMORY, _RISK_WEIGHT = 0.02, 10
# A critic starts out at about a fiftieth of its unit, and the isolation cost is near 1.
_COST_UNIT = 50
_TAKEN = {"observations": ["reports"], "action_mode": ["ratios"], "reward": ["sla", "cost"]}
# Before the backlog comes, and until the reports show it.
_WARM_UP_PERIODS, _REPORTING_PERIODS = 30, 4
# The greatest age of a backlog's flows lies between these multiples of their delay limit.
_LEAST_AGE, _MOST_AGE = 0.3, 4.0
# A step's trials. It gives the actor's loss on them, with the weights that it has by then.
Lesson = Callable[[], Tensor]


def engine_of(env: VecEnv) -> PeriodicEngine:
    """Raises `InputError` if the environment is not one that the algorithm can learn from."""
    engine = getattr(env.unwrapped, "engine", None)
    if not (isinstance(engine, PeriodicEngine) and isinstance(engine.options.task, QuotaTask)):
        raise InputError(
            "BranchPI copies the simulator's state, so it needs a RanSliceQuotaVecEnv."
        )
    if len(engine.options.task.choice_counts(engine.network)):
        raise InputError("BranchPI cannot go with scheduler_choices or admission_control.")
    for name, taken in _TAKEN.items():
        if (given := getattr(engine.options, name)) not in taken:
            wanted = " or ".join(map(repr, taken))
            raise InputError(f"BranchPI needs an environment with {name}={wanted}, not {given!r}.")
    return engine


class Trials:
    """Tries other quotas on copies of an environment's states, and tells each cell what it gained.

    The environment's own steps follow the actor's most preferred actions.
    """

    # The share of trials that go to minimums, and how far a gain is judged against its own cell's.
    minimum_share, cell_weight = 0.25, 0.0

    def __init__(self, env: VecEnv, model: "BranchPI", discount: float, lost_share: float) -> None:
        self.env, self._policy, self._discount = env, model.policy, discount
        actor, self._branches = model.policy.actor, model.branches
        self._engine = engine = engine_of(env)
        network, task = engine.network, engine.options.task
        self.bound, self._period_s = BoundActor(actor, network, task), task.period_s
        # The evidence for a level is its logit less this, so it takes more to leave a ratio.
        self._graph, self._head_start = self.bound.features.graph, model.caution * self.bound.is_own
        sees_ages = "oldest_delay_s" in task.exposed and not task.report_delay + task.action_delay
        price, resources = _WAITING if sees_ages else _BLIND_WAITING, engine.simulator.resources
        self._cap_price = model.cap_price * price * task.period_s / limits_s(resources)
        self._own_maximum = resources.own_decision().maximum
        self._counts_violations = engine.options.reward == "sla"
        if self._counts_violations:
            actor.crowded.fill_(_CROWDED)
            actor.restraint.fill_(_RESTRAINT)
        self._true_state = TrueStates(engine, self.bound.features, discount)
        outranks = self._graph.ranks[:, 2].any(1, keepdim=True) & self._counts_violations
        self._weights, self._lost_share = torch.where(outranks, _PRIORITY, 1), lost_share
        at_once = task.for_fixed_decisions(task.period_s)
        options = replace(engine.options, task=at_once, observations="counts")
        self._copies = type(engine)(network.scenario, model.branches * env.num_envs, options)
        # Observations, with the choices made on them. The oldest take effect in the coming period.
        self._under_way = deque[tuple[Tensor, Tensor]](maxlen=1 + task.action_delay)
        self._state: TrueState | None = None
        self._units, self._steps = torch.zeros(len(self._graph.members), 1), 0

    @torch.no_grad()
    def decide(self, observations: FloatArray) -> tuple[FloatArray, Lesson]:
        seen, generator = torch.from_numpy(observations), self._policy.generator
        if self._lost_share:
            # As in an exported file, a cell's lost reports count as their averages.
            reports = seen.unflatten(1, (len(self._weights), -1, self.bound.features.rows)).clone()
            draws = torch.from_numpy(generator.random((len(seen), len(self._graph.members))))
            is_lost = draws[:, self._graph.home] < self._lost_share
            reports[:, :, 0][is_lost] = reports[:, :, -1][is_lost]
            seen = reports.flatten(1)
        logits, is_free, _ = self.bound.logits(seen)
        # With all its caution it would meet too few of the states that leaving leads to.
        choices = (logits - self._head_start / 2).argmax(3) * is_free
        self._under_way.append((seen, choices))
        actions = self.bound.levels(choices).numpy()
        if len(self._under_way) > 1:
            seen, choices = self._under_way[0]
            logits, is_free, _ = self.bound.logits(seen)
        return actions, self._lesson(seen, logits, is_free, choices)

    def _lesson(self, seen: Tensor, logits: Tensor, is_free: Tensor, choices: Tensor) -> Lesson:
        """Its loss is logistic, and weighted by the gain. That prefers what gains on average."""
        bound, head_start, generator = self.bound, self._head_start, self._policy.generator
        evidence = logits - head_start
        leads = (evidence - evidence.gather(3, choices[..., None])).flatten(2)
        slices, tried, is_tried = self._drawn(leads, is_free, choices)
        branch = torch.from_numpy(generator.integers(self._branches, size=slices.shape))
        states = torch.arange(slices.shape[1]).expand_as(slices)
        changed = choices[:, :, None].repeat(1, 1, self._branches, 1)
        place = slices, states, branch, tried // LEVELS
        changed[tuple(index[is_tried] for index in place)] = tried[is_tried] % LEVELS
        gains = self._gains(changed.flatten(1, 2), branch) * is_tried
        self._steps += 1
        self._units.lerp_(gains.abs().mean(1, True), max(_SCALE_MEMORY, 1 / self._steps))
        units = self._units.mean().lerp(self._units, self.cell_weight).clamp(min=1e-30)
        is_own = bound.is_own.flatten(1).float()
        chosen = tried // LEVELS * LEVELS + choices[slices, states, tried // LEVELS]
        leaves = (is_own[slices, chosen] - is_own[slices, tried]) * is_tried
        gains = gains / units - _COST_OF_LEAVING * leaves

        def loss() -> Tensor:
            now = (bound.logits(seen)[0] - head_start).flatten(2)
            lead = now[slices, states, tried] - now[slices, states, chosen]
            return (gains.abs() * nn.functional.softplus(-gains.sign() * lead)).mean()

        return loss

    def _drawn(self, leads: Tensor, is_free: Tensor, choices: Tensor) -> tuple[Tensor, ...]:
        """For each cell and state, a slice and another level of one of its ratios."""
        levels, graph, state = self.bound.levels, self._graph, self._engine.state
        least, most = levels.asked(choices)[..., None].unbind(2)
        (minimums, maximums), share = levels.percent.unbind(2), self.minimum_share
        differs = [minimums.minimum(most) != least.minimum(most), maximums != most]
        shares = torch.cat([differs[0] * share, differs[1] * (1 - share)], 2)
        arriving = state.queues["arrival_rate"] * self._period_s
        activity = torch.from_numpy((state.flows + arriving).T.clip(_LEAST_ACTIVITY, 1)).float()
        chances = activity[..., None] * is_free * shares * (_LEAST_CHANCE + leads.sigmoid())
        chances = (gathered(chances, graph.members) * graph.is_member).transpose(1, 2).flatten(2)
        running = chances.cumsum(2)
        draws = self._policy.generator.random((*running.shape[:2], 1), np.float32)
        drawn = torch.from_numpy(draws) * running[..., -1:]
        places = (running <= drawn).sum(2).clamp(max=running.shape[2] - 1)
        slices = graph.members.gather(1, places // (2 * LEVELS))
        return slices, places % (2 * LEVELS), running[..., -1] > 0

    def _gains(self, choices: Tensor, branch: Tensor) -> Tensor:
        """A cell's branch against its others. What other cells try there averages out."""
        copies, graph, count = self._copies, self._graph, self._branches
        before = self._power(self._engine)[..., None]
        copies.take_states(self._engine)
        copies.step(self.bound.levels(choices).numpy(), (choices.shape[1],))
        state = self._true_state(copies)
        risk, future = self._policy.critic(state)
        costs = self._cost(copies, state) + self._worth(copies) * state.by_slice(risk.sigmoid())
        costs += self._discount / (1 - self._discount) * future.exp() * self._share(copies)
        costs += self._price_of_caps(copies)
        saved = -_against_others((self._weights * costs).unflatten(1, (-1, count)))
        used = graph.by_cell(_by_slice(copies.extras["prb_utilisation"]).unflatten(1, (-1, count)))
        after = self._power(copies).unflatten(2, (-1, count)).amax(3, keepdim=True)
        usual = self.bound.features.mean_power.transpose(1, 2)[..., None]
        power = torch.maximum(before, after) + _USERS_TO_COME * usual
        gains = graph.by_cell(saved) + self._saved_around(saved, used, power, branch)
        return gains.gather(2, branch[..., None])[..., 0]

    def _saved_around(self, saved: Tensor, used: Tensor, power: Tensor, branch: Tensor) -> Tensor:
        """A cell's part of what the slices that hear it saved, by the interference that it spared.

        All their savings would drown a small effect in those of other cells' trials.
        """
        graph, count, more_used = self._graph, self._branches, _against_others(used)
        if count > 2:
            # What a slice's own cell tried is no effect of interference.
            own = _against_others(nn.functional.one_hot(branch[graph.home], count).float())
            saved = saved - own * saved.gather(2, branch[graph.home, :, None])
            saved *= (count - 1) / (count - 2)
        louder = graph.from_neighbours(power, more_used)
        slope = (louder * saved).sum(2, keepdim=True) / (louder.square().sum(2, True) + 1e-6)
        return more_used * graph.from_listeners(power, slope)

    def critic_loss(self, dones: BoolArray) -> Tensor:
        """For the step that was just taken: temporal differences, under a Poisson likelihood."""
        engine, before, after = self._engine, self._state, self._true_state(self._engine)
        self._state = after
        if before is None or dones.all():
            return torch.zeros(())
        with torch.no_grad():
            risk, future = self._policy.critic(after)
            old = after.by_slice(risk.sigmoid() * ~after.is_new)
            new = after.by_slice(risk.sigmoid() * after.is_new)
            late = torch.minimum(_by_slice(engine.extras["late"]), before.by_slice(before.is_due))
            share, goes_on = self._share(engine), torch.from_numpy(~dones)
            from_new = self._cost(engine, after) + self._worth(engine) * (new - late)
            target = (1 - self._discount) * from_new.clamp(min=0)
            target += self._discount * share * future.exp()
        risk, future = self._policy.critic(before)
        with torch.no_grad():
            expected = before.by_slice(risk.sigmoid())
            excess = goes_on * (1 - (late + old + 1e-12) / (expected + 1e-12))
            excess = excess.flatten()[before.owners] * risk.sigmoid()
        future_loss = goes_on * (share * future.exp() - target * future)
        scale = (share.sum() * (1 - self._discount)).clamp(min=1e-30)
        return _RISK_WEIGHT * (excess * risk).sum() / max(len(risk), 1) + future_loss.sum() / scale

    def _cost(self, engine: PeriodicEngine, state: TrueState) -> Tensor:
        """Each slice's part of the last period's violations and lateness, or isolation cost."""
        rewards = _by_slice(engine.tables.rewards)
        if not self._counts_violations:
            return 1 / len(rewards) - rewards
        return _LATENESS * self._share(engine) * state.overdue - rewards

    def _price_of_caps(self, engine: PeriodicEngine) -> Tensor:
        withheld = (self._own_maximum - engine.extras["max_ratio"]).clip(0) / 100
        waiting = withheld * engine.extras["active_users"]
        return self._worth(engine) * _by_slice(self._cap_price * waiting)

    def _worth(self, engine: PeriodicEngine) -> Tensor:
        """What a late flow adds to that."""
        per_second = 1 / self._period_s if self._counts_violations else 0.0
        return _by_slice(engine.tables.weights) * per_second

    def _share(self, engine: PeriodicEngine) -> Tensor:
        """The unit of a slice's cost to come: its part of the cost if every flow were late."""
        if self._counts_violations:
            return _by_slice(engine.tables.weights * engine.state.queues["arrival_rate"])
        return torch.full(engine.state.flows.T.shape, _COST_UNIT / engine.state.flows.shape[1])

    def _power(self, engine: PeriodicEngine) -> Tensor:
        power = engine.extras["neighbour_power"].transpose(1, 2, 0)
        return torch.tensor(power, dtype=torch.float32)


def _against_others(values: Tensor) -> Tensor:
    """Each branch less the mean of the others."""
    return (values - values.mean(2, keepdim=True)) * values.shape[2] / (values.shape[2] - 1)


def _by_slice(values: FloatArray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values.T, np.float32))


def warmed_up(env: TaskVecEnv, generator: np.random.Generator, is_congested: bool) -> FloatArray:
    """Run it under the scenario's own ratios, and return its observations."""
    env.seed(int(generator.integers(2**30)))
    env.reset()
    engine = engine_of(env)
    actions = own_quotas(engine.network).actions().repeat(env.num_envs, 0)
    for period in range(_WARM_UP_PERIODS + _REPORTING_PERIODS):
        if is_congested and period == _WARM_UP_PERIODS:
            add_backlog(engine, generator)
        observations = engine.step(actions, (env.num_envs,))
    return observations


def add_backlog(engine: PeriodicEngine, generator: np.random.Generator) -> None:
    """From a few flows to full buffers, and from young to overdue, by sub-environment.

    A good agent seldom meets congestion, and one that never did may pause every slice for good.
    """
    state, network = engine.state, engine.network
    envs, slices = state.flows.shape
    filled = generator.random((envs, 1)) * generator.uniform(0, 2, (envs, slices))
    counts = np.rint(filled.clip(max=1) * network.max_flows * (network.arrival_rate > 0))
    oldest = np.exp(generator.uniform(np.log(_LEAST_AGE), np.log(_MOST_AGE), (envs, 1, 1)))
    ages_s = oldest * generator.random((envs, slices, network.max_flows.max()))
    ages_s *= limits_s(engine.simulator.resources)[:, None]
    _admit_aged(engine.simulator.rate_model, state, counts.astype(np.int64), ages_s)


@kernel
def _admit_aged(rate_model: RateModel, state: State, counts: IntArray, ages_s: FloatArray) -> None:
    for env in range(len(counts)):
        # A trace has no flows to spare.
        if state.clocks[env].replays:
            continue
        for index in range(counts.shape[1]):
            for rank in range(state.flows[env, index], counts[env, index]):
                admit(rate_model, state, env, index, state.non_markovian)
                flow = waiting_flow(rate_model, state, env, index, rank)
                flow.arrived_s -= ages_s[env, index, rank]


class SlicePolicy(StepwisePolicy):
    """Its actions are ratios, and are always its most preferred ones."""

    def __init__(
        self,
        observation_space: gym.spaces.Box,
        action_space: gym.spaces.Box,
        scenario: dict[str, object],
        task: dict[str, Any],
        width: int = WIDTH,
        rounds: int = ROUNDS,
    ) -> None:
        spaces = observation_space, action_space
        super().__init__(*spaces, scenario=scenario, task=task, width=width, rounds=rounds)
        self.actor, self.critic = SliceActor(width, rounds), Critic()
        # In a list, or the actor's weights would be saved twice.
        self._bound = [BoundActor(self.actor, Network(scenario), QuotaTask(**task))]
        self.optimizer = torch.optim.Adam(self.parameters(), betas=(0.9, 0.99), foreach=True)

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> Tensor:
        assert isinstance(observation, Tensor)
        return self._bound[0](observation.float())


class BranchPI(TakingTurns[Trials, Lesson]):
    """Policy iteration (PI) that trains one neural network to set quotas from reports, at any size.

    It is a Stable-Baselines3 algorithm, with the usual `learn`, `predict`, `save` and `load`.
    Before each step it copies the simulator's state into branches, which get the same traffic.
    Each cell tries another ratio in one of them for a period, and a critic that sees every flow
    values the outcomes. The actor learns to prefer what gained, for the cell and for the slices
    that hear it. There is an update after every step, so about 2,000 / slices sub-environments
    suit it. Every sixth step is taken in a copy of the environment that starts congested.

    Args:
        policy: The kind of policy, of which there is one: "SlicePolicy".
        env: A `RanSliceQuotaVecEnv` that observes reports, with the reward "sla" or "cost".
        learning_rate: The peak, by default 0.003, which falls to 0 over `learn`; or a function of
            the progress left.
        gamma: The discount per period of what later flows cost.
        branches: Copies of each state. Each takes as long to simulate as the step itself.
        caution: The actor leaves one of the scenario's own ratios only where the gains of trying
            exceed the losses by this, in their natural logarithm. Training acts with half of it.
        policy_kwargs: `width` and `rounds` of messages, by default 32 and 1.
        tensorboard_log: A folder for TensorBoard logs. By default none are written.
        verbose: 0 prints nothing, and 1 prints the logs.
        seed: Fixes the first weights, the trials and the traffic. By default they differ each time.
        device: Taken as in Stable-Baselines3, but it always runs on the CPU.
        cap_price: Under the reward "sla", multiplies what it costs to hold flows back by a cap.

    Raises:
        InputError: If the environment is of another kind, or has other actions or rewards.

    Example:
        >>> from policies import BranchPI
        >>> from ranslice_gym.sb3 import RanSliceQuotaVecEnv
        >>> envs = RanSliceQuotaVecEnv(32, "one-gnb", reward="sla", report_memory=16)
        >>> model = BranchPI("SlicePolicy", envs, seed=0).learn(320)
        >>> model.predict(envs.reset())[0].shape
        (32, 6)
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"SlicePolicy": SlicePolicy}
    policy: SlicePolicy
    _own_turns, _layouts_at_a_time, _steps_per_layout = 5, 1, 60

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        learning_rate: float | Schedule = LEARNING_RATE,
        gamma: float = 0.98,
        branches: int = 4,
        caution: float = 0.0,
        policy_kwargs: dict[str, Any] | None = None,
        tensorboard_log: str | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "cpu",
        _init_setup_model: bool = True,
        cap_price: float = 1.0,
    ) -> None:
        check_count("branches", branches, 2, 64)
        if not 0 <= cap_price < np.inf:
            raise InputError(f"cap_price must be a number of at least 0, not {cap_price}.")
        if not 0 <= gamma < 1:
            raise InputError(f"gamma must be at least 0 and below 1, not {gamma}.")
        super().__init__(policy, env, learning_rate, policy_kwargs, tensorboard_log, verbose, seed)
        self.gamma, self.branches = gamma, branches
        self.caution, self.cap_price = caution, cap_price
        if _init_setup_model:
            self._setup_model()

    def _policy_arguments(self, env: VecEnv) -> dict[str, object]:
        engine = engine_of(env)
        scenario = engine.network.scenario.to_mapping()
        return {"scenario": scenario, "task": dict(vars(engine.options.task))}

    def _setup_learn(self, *arguments: Any, **keywords: Any) -> tuple[int, BaseCallback]:
        # The last state that its critic saw may be gone.
        self._collector = None
        return super()._setup_learn(*arguments, **keywords)

    def _new_layout(self) -> tuple[VecEnv, FloatArray]:
        assert self.env is not None
        engine = engine_of(self.env)
        env = TaskVecEnv(self.env.num_envs, engine.network.scenario, engine.options)
        return env, warmed_up(env, self.policy.generator, is_congested=True)

    def _collector_for(self, env: VecEnv) -> Trials:
        return Trials(env, self, self.gamma, lost_share=0)

    def _decide(self, collector: Trials, observations: FloatArray) -> tuple[FloatArray, Lesson]:
        return collector.decide(observations)

    def _update(self, collector: Trials, step: Lesson, dones: BoolArray, infos: list[dict]) -> None:
        policy, loss, actor_loss = self.policy, collector.critic_loss(dones), step()
        is_waiting = self._n_updates <= _HEAD_START
        if not is_waiting or self._current_progress_remaining < 1 - _MOST_HEAD_START:
            loss = loss + actor_loss
        if not loss.requires_grad:
            return
        policy.zero_grad()
        loss.backward()
        for part, norm in ((policy.actor, _ACTOR_NORM), (policy.critic, _CRITIC_NORM)):
            nn.utils.clip_grad_norm_(part.parameters(), norm)
        policy.descend(self._rate())
        self.logger.record("train/actor_loss", actor_loss.item())
