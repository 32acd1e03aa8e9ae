"""The Gymnasium environment, and the event task's."""

from typing import Any

from numpy.typing import ArrayLike

from analytic.core.arrays import FloatArray
from analytic.network.scenario.loading import ScenarioSource
from ranslice_gym.registry import TASKS
from ranslice_gym.rendering.renderer import Renderer
from ranslice_gym.sub_environment import SubEnvironment


class SingleEnv(SubEnvironment):
    """A sub-environment that has an engine to itself."""

    def __init__(
        self,
        scenario: ScenarioSource | None = None,
        *,
        render_mode: str | None = None,
        **options: object,
    ) -> None:
        renderer = Renderer(render_mode)
        engine = self._task_type.engine_type(scenario, 1, self._task_type.parse(options))
        super().__init__(engine, 0, renderer, render_mode)

    def step(self, action: ArrayLike) -> tuple[FloatArray, float, bool, bool, dict[str, Any]]:
        # `SubEnvironment.step`, without the cost of picking one row.
        engine, buffers = self._engine, self._engine.buffers
        observation = engine.step_single(action)
        # `dt` is a numpy float, which is also a Python float: TorchRL asks each entry its dtype.
        info = {"dt": buffers.dt_s[0], "flows": engine.first_flows.copy()}
        if engine.extras:
            info |= engine.extras_of(0)
        if self._render_mode == "human":
            self.render()
        if engine.terminates:
            return observation, buffers.rewards.item(), True, False, info
        return observation, buffers.rewards.item(), False, buffers.truncated.item(), info


class RanSliceEnv(SingleEnv):
    """The event task, `RanSlice-v0`: choose the channels of slices that interfere across cells.

    The cells of a radio access network (RAN) are divided into slices. Each slice is a queue of
    flows (downloads), which its channels serve on the downlink. A channel is slowed by inter-cell
    interference from the channels of other cells that overlap it.

    It is a semi-Markov decision process: a step lasts until the next event, an arrival (admitted or
    blocked) or a completion. `info` holds its duration in seconds, `dt`, and the flow counts after
    it, `flows`. With an SLA it has a `cost`, which per second averages to the share of violations.

    ## Action
    A score in [-1, 1] per channel, numbered slice by slice. Each slice switches on its best-scored
    channels, one per flow, the lowest index on a tie. With `idle=True`, a channel scored at or
    below -0.5 stays off. A flow keeps its channel while that stays on.

    With `action_mode="sets"`, a number per slice whose bits are its channels. With `"placement"`,
    the channel for the one flow that needs one; no channel is ever reassigned. Both have
    `action_masks()`.

    ## Observation
    Each slice's flow count in thermometer encoding: `max_flows` entries, the first n of them 1.
    `"placement"` adds the occupied channels, and a 1 for the slice whose flow needs a channel.

    ## Reward
    Per simulated second, `"isolation"` and `"cost"` average to 1 - J, where J is the isolation
    cost: 1 at zero interference, and near the factor by which interference lengthens delays. `"lt"`
    averages to J^LT - J, the gain on the paper's lookup table (LT). `"isolation"` and `"lt"` credit
    an action at once.

    ## Start state
    Each slice's flow count is drawn from its distribution at zero interference. Those flows get
    their channels from the first action (at random under `"placement"`). The seed fixes all
    traffic, whatever the actions are.

    ## Episode end
    It never terminates. It is truncated at `horizon_s`, where the last step is cut short.

    With `bandit=True`, which is `RanSliceBandit-v0`, it is a contextual bandit. Every step
    terminates and is paid the reward per second. A `reset` with no seed or options goes on with the
    running network, until that reaches `horizon_s`.

    ## Episode settings
    `reset(options=...)` takes these for that episode alone: `horizon_s`, `load_profile`,
    `measured_load`, `arrivals`, `trace_start_s`, a `scenario` of the same shape, `noise_rise_db`,
    and by provider `loads` (flows per second), `max_delay_s` and `min_throughput_mbps`. A periodic
    task also takes `report_delay`. Setting the attribute of the same name changes all later
    episodes. The other arguments are fixed.

    Args:
        scenario: A built-in name, the path of a TOML file, a mapping with its keys, or a
            `Scenario`. By default "paper-single".
        render_mode: `"rgb_array"`, `"human"` or `"ansi"`. By default nothing is drawn.
        **options: Any of these, with the defaults in brackets:

            - `action_mode` (`"scores"`): `"scores"`, `"sets"` or `"placement"`.
            - `reward` (`"isolation"`): `"isolation"`, `"lt"`, `"cost"`, or a function from a
              `Transition` to a float.
            - `bandit` (False): One decision to an episode, and the reward per second.
            - `idle` (False): Let flows wait while their slice has a vacant channel. Without it,
              every action is work-conserving.
            - `horizon_s` (200): Simulated seconds per episode.
            - `observe_channels` (False): Append a 1 for each channel that carries a flow.
            - `observe_loads` (False): Append each slice's offered load, which follows a load
              profile.
            - `vary_loads` (False): Draw each episode's loads from the providers' load sweeps.
            - `load_profile` (None): (time in seconds, load factor) steps, or such steps by
              provider.
            - `arrivals` (None): Flows to replay, from an empty network: a file, a dict of arrays or
              a DataFrame, with the columns `time_s`, `slice` and `size_mbit`.
            - `measured_load` (None): A `MeasuredLoad` or a list of them: volumes from a CSV that
              drive the load.
            - `trace_start_s` (None): The second of that trace or load at which an episode begins,
              or `"random"`. By default a trace begins at 0, and a load that repeats at random.
            - `fidelity` (the scenario's, or `"averaged"`): `"averaged"` gives each flow its
              channel's mean rate, and `"flow"` a location and the rate there. `"auto"` is the
              scenario's, or `"flow"`.
            - `flow_sizes` (`"exponential"`): `"exponential"`, `"fixed"`, `"lognormal"`, `"pareto"`
              or a distribution of `scipy.stats`, or those by provider. Each keeps the mean size.
            - `flow_size_cv` (2): Standard deviation over mean of log-normal and Pareto sizes.
            - `every_message` (True): See `RanSliceQuotaEnv`. The other tasks follow every one.
            - `credit` (False): Add to `info` each channel's `credit`, what it adds to the
              `"isolation"` reward per second while the others stay as they were chosen, and the
              channels that were `reassigned`.
            - `reassignment_cost` (0): Taken off the reward for each channel that an action takes
              from a flow.

    Raises:
        InputError: For an unknown or wrong option, or a scenario that is not valid.

    Example:
        >>> import gymnasium as gym, ranslice_gym
        >>> env = gym.make("RanSlice-v0", scenario="congested", horizon_s=50)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(env.action_space.sample())
        >>> observation.shape, info["flows"].shape
        ((30,), (3,))
    """


class TaskEnv(SingleEnv):
    """The entry point of a task that has no public class of its own."""

    def __init__(self, task: str, **options: Any) -> None:
        self._task_type = TASKS[task]
        super().__init__(**options)
