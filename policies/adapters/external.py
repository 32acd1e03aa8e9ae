"""What all adapters share: an agent acts on bare observations, or through its own wrappers."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import chain
from typing import TypeGuard

import numpy as np

from analytic import InputError, MethodError, Network
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.errors import check_choice
from policies.adapters.wrapped_runs import (
    Decider,
    FirstActions,
    Wrapped,
    WrappedDriver,
    WrappedRunner,
)
from policies.adapters.wrappers import Wrapping, as_gymnasium, inspect_environment
from policies.policy import LearnedPolicy, Policy, idles, scores_label
from ranslice_gym.registry import TASKS, task_in
from ranslice_gym.sim.options import Options
from ranslice_gym.sim.runs import Driver, Runs, SnapshotDriver
from ranslice_gym.sim.setup import Setup
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.sim.spaces import ActionMode, Observer
from ranslice_gym.sim.state import NEVER_S
from ranslice_gym.sim.task import Task

# Far above the rounding of single precision, by which batches may differ.
_SCORE_TOLERANCE = 1e-4
# The runs of a probe, and their steps.
_ROWS, _STEPS = 8, 400


class ExternalPolicy(LearnedPolicy, Decider):
    """An agent that was trained elsewhere, so that nothing is taken on trust.

    Attributes:
        is_recurrent: The agent is known to carry a state from step to step.
    """

    is_recurrent = False
    _is_detached = False
    _stated_network: Network | None
    _verdict: tuple[Network, Task, bool] | None
    _first_actions: FirstActions | None
    _runner: WrappedRunner | None

    def __init__(self, env: object, options: dict[str, object]) -> None:
        self._stated, self._env = options, env
        self.refresh()

    def refresh(self) -> None:
        """Look at the environment again, since training may have gone on."""
        self._wrapping = wrapping = self._inspect()
        of_env = wrapping.options.shaping_keywords() if wrapping.options else {}
        for name, value in self._stated.items():
            if of_env.get(name, value) != value and (self._env is not None or wrapping.template):
                raise InputError(
                    f'policy "{self.name}": its environment has {name}={of_env[name]!r}, not '
                    f"{value!r}. Set it there."
                )
        self._tasks = _tasks_that_take(of_env | self._stated)
        if wrapping.options:
            self._tasks = [type(wrapping.options.task)]
        task = self._tasks[0]
        if len(self._tasks) == 1:
            self.home_task = task.name
        self._known = task.options_type.implied(self._stated) | of_env | self._stated
        self._take(task.parse(self._known))
        if not wrapping.options:
            self._options.changed(horizon_s=NEVER_S).check_environment()
        if not {"period_s", task.score_setting} <= self._known.keys():
            # The scoring call has to say what it was trained for.
            self.trained_task = None
        self.idle = self._options.task.idle if "idle" in self._known else None
        self._stated_network = None

    def trained_keywords(self) -> dict[str, object]:
        return self._known

    def placed(self, network: Network, task: Task, shown: Mapping[str, object]) -> Policy:
        if type(task) not in self._tasks:
            trained = self._tasks[0]
            raise InputError(
                f'policy "{self.name}" was trained in {trained.id_prefix}-v0, for the '
                f"{trained.name} task. Score it in that task, or train it in {task.id_prefix}-v0."
            )
        given = {**shown, **self._known, **vars(task)}
        self._take(task.parse(self._completed(network, task, given)))
        self._stated_network, self._home = network, self._wrapping.network or network
        return self

    def for_task(self, network: Network, task: Task) -> Policy:
        known = {name: self._known[name] for name in vars(task).keys() & self._known.keys()}
        return self.placed(network, replace(task, **known), {})

    def prepare(self, network: Network, idle: bool, seed: int) -> None:
        if self._stated_network is None:
            self.for_task(network, self._options.task)
        if self._network is not network:
            self._first_actions = None
        self._runner = None
        super().prepare(network, idle, seed)
        self.reads_only_counts = self._options.reads_only_counts and not self.is_recurrent
        self.forget()

    def act(self, snapshot: Snapshot) -> FloatArray:
        network, task = snapshot.network, task_in(snapshot)
        if self._stated_network is None or type(task) is not type(self._options.task):
            self.for_task(network, task)
        if self._wrapping.template is None:
            return super().act(snapshot)
        is_computed = any(part.values for part in self._options.parts)
        if not is_computed and self.is_memoryless(network, task):
            return self._act_afresh(snapshot)
        if self._runner is None or self._network is not network:
            self.prepare(network, snapshot.idle, seed=0)
            self._runner = WrappedRunner(self._wrapped(task), network)
        scores = self._runner(snapshot) if len(snapshot.flows) == 1 else None
        if scores is None:
            raise MethodError(
                f'policy "{self.name}" has wrappers that work only inside its own environment. '
                "Score it with evaluate or isolation, record it, or step that environment."
            )
        return scores

    def driver(self, network: Network, task: Task, seed: int) -> Driver:
        """What takes its decisions in a simulation."""
        self.prepare(network, task.idle, seed)
        if self._wrapping.template:
            return WrappedDriver(self._wrapped(task), seed)
        return SnapshotDriver(self.act, self.forget)

    def is_memoryless(self, network: Network, task: Task) -> bool:
        """Whether a rollout in its environment acts just as the agent does on each state alone."""
        if self._verdict is None or self._verdict[:2] != (network, task):

            def answer(flows: IntArray, occupied: BoolArray) -> FloatArray:
                return self._act_afresh(task.snapshot(network, flows, occupied))

            driver, alike = self.driver(network, task, seed=0), False
            if not self.is_recurrent:
                acting, label = self._acting_task(task), scores_label(self)
                batch_size = 4096 if self._wrapping.template else _ROWS
                _, scores, again = asked_twice(network, driver, acting, label, answer, batch_size)
                alike = np.allclose(again, scores, _SCORE_TOLERANCE, _SCORE_TOLERANCE)
            self._verdict = network, task, alike
        return self._verdict[2]

    def __getstate__(self) -> dict[str, object]:
        """Another process gets the template, since a live environment may not survive the trip."""
        env = self._env if _is_factory(self._env) else None
        dropped = {"_first_actions": None, "_runner": None}
        return vars(self) | dropped | {"_env": env, "_is_detached": True}

    def _take(self, options: Options) -> None:
        super()._take(options)
        self._verdict = self._first_actions = self._runner = None
        self.forget()

    def _acting_task(self, task: Task) -> Task:
        """Its task, as it idles in the given one."""
        trained, idle = self._options.task, idles(self, task.idle)
        return trained if trained.idle == idle else replace(trained, idle=idle)

    def _wrapped(self, task: Task) -> Wrapped:
        template, stated = self._wrapping.template, self._stated_network
        assert template
        assert stated
        return Wrapped(template, self, self._acting_task(task), stated, self._home)

    def _act_afresh(self, snapshot: Snapshot) -> FloatArray:
        if self._wrapping.template is None:
            return super().act(snapshot)
        if self._network is not snapshot.network:
            self.prepare(snapshot.network, snapshot.idle, seed=0)
        if self._first_actions is None:
            self._first_actions = FirstActions(self._wrapped(task_in(snapshot)), snapshot.network)
        return self._first_actions(snapshot)

    def _decide(self, observations: FloatArray, masks: BoolArray | None) -> np.ndarray:
        for normaliser in self._wrapping.normalisers:
            observations = normaliser.normalize_obs(observations)
        return np.asarray(self.decide(observations, masks if self.takes_masks else None, None))

    def _completed(
        self, network: Network, task: Task, given: dict[str, object]
    ) -> dict[str, object]:
        """With the options that the agent itself shows."""
        return given

    def _inspect(self) -> Wrapping:
        if self._is_detached:
            return self._wrapping
        if self._env is None:
            return self._inspect_agent()
        place = f'policy "{self.name}", env'
        advice = "It must be a ranslice environment in this process, or a function that makes one."
        env = self._env() if _is_factory(self._env) else self._env
        if not (hasattr(env, "step") and hasattr(env, "action_space")):
            raise InputError(f"{place}: got {type(env).__name__}. {advice}")
        try:
            wrapping = inspect_environment(as_gymnasium(env), advice)
        except InputError as error:
            raise InputError(f"{place}: {error}") from error
        if wrapping.options is None:
            raise InputError(f"{place}: found no open ranslice environment in it. {advice}")
        return wrapping

    def _inspect_agent(self) -> Wrapping:
        """The environment that the agent itself holds, if any."""
        return Wrapping()

    def _fit(self, network: Network, mode: ActionMode) -> Observer:
        """Wrappers are built for the spaces of one network."""
        is_alike = np.array_equal(self._home.max_flows, network.max_flows)
        is_alike &= np.array_equal(self._home.channel_count, network.channel_count)
        self._home = self._home if is_alike else network
        observer, template = self._options.observer(self._home), self._wrapping.template
        if template and template.inner_spaces != (observer.size, mode.space):
            raise InputError(
                f'policy "{self.name}" does not fit {network.scenario.name}: its environment was '
                "made for a network with other slices or channels."
            )
        return observer


def _tasks_that_take(keywords: Mapping[str, object]) -> list[type[Task]]:
    """Traffic and rewards are not an agent's to choose, so stating them would have no effect."""
    taken = {task: task.parse({}).shaping_keywords().keys() for task in TASKS.values()}
    known = dict.fromkeys(chain(*taken.values()))
    for name in keywords:
        if name not in known and any(name in task.defaults() for task in taken):
            raise InputError(f"{name} is not an agent's to choose. Give it to the scoring call.")
        check_choice("option", name, known)
    mode = keywords.get("action_mode")
    fitting = [task for task in taken if keywords.keys() <= taken[task]] or list(taken)
    return [task for task in fitting if mode in task.options_type.action_modes] or fitting


def _is_factory(env: object) -> TypeGuard[Callable[[], object]]:
    return isinstance(env, type) or (callable(env) and not hasattr(env, "step"))


def asked_twice(
    network: Network,
    driver: Driver,
    task: Task,
    source: str,
    answer: Callable[[IntArray, BoolArray], np.ndarray],
    batch_size: int = _ROWS,
) -> tuple[IntArray, FloatArray, np.ndarray]:
    """Try whether a policy is what the solvers take it for: a function of the present state.

    It takes a few hundred steps from an empty network and from a full one, and shuffles the states.
    Returns their flow counts, the scores that the driver gave, and what `answer` says of them now.
    """
    runs = Runs(network, Setup(task), _ROWS, _ROWS, source)
    steps, generator, step = [], np.random.default_rng(0), runs.step

    def recorded(scores: FloatArray, first: int = 0) -> bool:
        rows, state = slice(first, first + len(scores)), runs.state
        steps.append((state.flows[rows].copy(), state.occupied[rows].copy(), scores.copy()))
        return step(scores, first)

    vars(runs)["step"] = recorded
    runs.start_apart(generator)
    runs.watch(0, NEVER_S)
    driver.begin(runs)
    for _ in range(_STEPS):
        driver.advance(runs)
    flows, occupied, scores = map(np.concatenate, zip(*steps, strict=True))
    order = generator.permutation(len(flows))
    batches = np.split(order, range(batch_size, len(order), batch_size))
    again = np.concatenate([answer(flows[rows], occupied[rows]) for rows in batches])
    return flows[order], scores[order], again
