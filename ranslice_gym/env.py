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
        super().__init__(engine, 0, renderer)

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

    Each slice of a cell is a queue of flows (downloads), which its channels serve on the downlink.
    Overlapping channels of other cells slow them. The manual's "The environments" has the details.

    It is a semi-Markov decision process: a step lasts until the next event, an arrival (admitted or
    blocked) or a completion. `info` holds its duration in seconds, `dt`, and the flow counts after
    it, `flows`. With an SLA it has a `cost`, which per second averages to the share of violations.

    ## Action
    With `"scores"`, a number in [-1, 1] per channel, numbered slice by slice. Each slice switches
    on its best-scored channels, one per flow. With `idle`, one at or below -0.5 stays off. With
    `"sets"`, a number per slice whose bits are its channels. With `"placement"`, the channel for
    the one flow that needs one. The last two have `action_masks()`.

    ## Observation
    Each slice's flow count in thermometer encoding: `max_flows` entries, the first n of them 1.
    `"placement"` adds the occupied channels, and a 1 for the slice whose flow needs a channel.

    ## Reward
    Per simulated second, `"isolation"` and `"cost"` average to 1 - J, where J is the isolation
    cost, and `"lt"` to J^LT - J, the gain on the paper's lookup table. All but `"cost"` credit an
    action at once. A function from a `Transition` to a float is a reward of your own.

    ## Start state
    Each slice's flow count is drawn from its distribution at zero interference. Those flows get
    their channels from the first action, or at random under `"placement"`.

    ## Episode end
    It is truncated at `horizon_s`, where the last step is cut short. Only a `bandit` terminates,
    at every step. Its `reset` with no seed or options goes on with the running network.

    ## Episode settings
    `reset(options=...)` takes these for that episode alone: `horizon_s`, `load_profile`,
    `measured_load`, `arrivals`, `trace_start_s`, a `scenario` of the same shape, `noise_rise_db`,
    and by provider `loads` (flows per second), `max_delay_s` and `min_throughput_mbps`. A periodic
    task also takes `report_delay`. Setting the attribute of that name changes all later episodes.

    Args:
        scenario: A built-in name, a path, a mapping or a `Scenario`. By default "paper-single".
        render_mode: `"rgb_array"`, `"human"` or `"ansi"`. By default nothing is drawn.
        **options: Any of these, with the defaults in brackets:

            - `action_mode` (`"scores"`), `idle` (False) and `reward` (`"isolation"`): See above.
            - `bandit` (False): One decision to an episode, and the reward per second.
            - `horizon_s` (200): Simulated seconds per episode.
            - `observe_channels` (False): Append a 1 for each channel that carries a flow.
            - `observe_loads` (False): Append each slice's offered load, as it changes.
            - `vary_loads` (False): Draw each episode's loads from the providers' load sweeps.
            - `load_profile` (None): (time in seconds, load factor) steps, for all or by provider.
            - `arrivals` (None): Flows to replay, from an empty network: a file, a dict of arrays or
              a DataFrame, with the columns `time_s`, `slice` and `size_mbit`.
            - `measured_load` (None): A `MeasuredLoad`, or a list of them, to drive the load.
            - `trace_start_s` (None): The second of that trace or load at which an episode begins,
              or `"random"`. By default a trace begins at 0, and a load that repeats at random.
            - `fidelity` (the scenario's, or `"averaged"`): `"averaged"` gives a flow its channel's
              mean rate, and `"flow"` that at its location. `"auto"` is the scenario's, or `"flow"`.
            - `flow_sizes` (`"exponential"`): `"exponential"`, `"fixed"`, `"lognormal"`, `"pareto"`
              or a distribution of `scipy.stats`, or those by provider. Each keeps the mean size.
            - `flow_size_cv` (2): Standard deviation over mean of log-normal and Pareto sizes.
            - `every_message` (True): If False, the quota task samples small periodic messages.
            - `credit` (False): Add to `info` each channel's `credit`, its part in the `"isolation"`
              reward per second (see `Credit`), and the channels that were `reassigned`.
            - `reassignment_cost` (0): The reward lost for each channel that is taken from a flow.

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
