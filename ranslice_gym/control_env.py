"""The control task as a Gymnasium environment, single and vectorised."""

from ranslice_gym.control.task import ControlTask
from ranslice_gym.env import SingleEnv
from ranslice_gym.vector_env import RanSliceVectorEnv


class RanSliceControlEnv(SingleEnv):
    """The control task, `RanSliceControl-v0`: divide each cell among its slices, once a period.

    A decision is an ordered list of channels for each slice. Until the next one, a slice with n
    flows (downloads) transmits on the first n. The manual's "The control task" has the details.

    `info` holds the period's seconds, `dt`, and by slice the `flows` at its end, the `channels`
    held, the flows that `arrived`, and the six figures of a report with no delay.

    ## Action
    With `"scores"`, a number in [-1, 1] for each slice and each channel that it may have: its
    cell's, in the order of their numbers, or with `reslice=False` its own. From the highest score
    down, a slice gets a channel that is still free. A negative score claims nothing, unless the
    slice is short of its `min_channels`. On a tie a channel goes to its owner.

    With `"shares"`, a number in [-1, 1] for each slice, then one for each cell's part that stays
    off. Each plus 1 is a weight, and a cell's channels are apportioned by those weights within the
    limits. They are dealt in a fixed order that differs between neighbours.

    With `"channels"`, a choice for each channel: 0 for its owner, then each other slice that may
    have it, and last for off. A slice lists its channels in that same fixed order, and is given
    others if it is short of its `min_channels`.

    ## Observation
    With `"counts"`, each slice's flow count in thermometer encoding. With `"reports"`, six figures
    per slice: the offered and the served volume, the mean delay, the channel use, and the late and
    the blocked flows, each scaled into [0, 1]. They are 0 until the first report comes in.
    A `report_memory` adds the moving average of each.

    ## Reward
    `"cost"` is 1 minus the period's mean isolation cost. `"quiet"` has the same best policy, and is
    far easier to learn from. `"spectrum"` is minus the share of the carriers that slices hold.
    A function from a `Period` to a float is a reward of your own. None stands for `"sla"` if the
    scenario has a service-level agreement, and else for `"quiet"`.

    `"sla"` is minus `info["cost"]`: the flows that were blocked or turned late, as a share of a
    tenant's expected arrivals, with tenants weighed equally. Under a load that repeats, those are
    the mean over its whole cycle, so a busy episode's mean reward overstates that episode's share.

    ## Start state
    As in `RanSliceEnv`. A load that repeats is entered at a random time.

    ## Episode end
    It never terminates. It is truncated at `horizon_s`, where the last period may be cut short.

    Args:
        scenario: A built-in name, a path, a mapping or a `Scenario`. By default "two-cells".
        render_mode: `"rgb_array"`, `"human"` or `"ansi"`. By default nothing is drawn.
        **options: `action_mode`, `observations` and `reward` as above, by default `"scores"`,
            `"counts"` and `"cost"`. `period_s`, `reslice`, `report_delay`, `report_memory`,
            `min_channels` and `max_channels` as in `ControlTask`. `fidelity`, `flow_sizes`,
            `flow_size_cv`, `every_message`, `horizon_s`, `observe_loads`, `vary_loads`,
            `load_profile`, `measured_load`, `arrivals` and `trace_start_s` as in `RanSliceEnv`.

    Raises:
        InputError: For an unknown or wrong option, or limits that no division can meet.

    Example:
        >>> import gymnasium as gym, ranslice_gym
        >>> env = gym.make("RanSliceControl-v0", action_mode="shares", observations="reports")
        >>> observation, info = env.reset(seed=0)
        >>> env.step([1, 0, 0, 1, -1, -1])[4]["channels"].tolist()
        [2.0, 1.0, 1.0, 2.0]
    """

    _task_type = ControlTask


class RanSliceControlVectorEnv(RanSliceVectorEnv):
    """`RanSliceVectorEnv` for the control task, with the options of `RanSliceControlEnv`.

    Example:
        >>> import gymnasium as gym, ranslice_gym
        >>> gym.make_vec("RanSliceControl-v0", num_envs=8).reset(seed=0)[0].shape
        (8, 16)
    """

    _task_type = ControlTask
