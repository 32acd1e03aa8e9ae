"""The quota task as a Gymnasium environment, single and vectorised."""

from ranslice_gym.env import SingleEnv
from ranslice_gym.quota.task import QuotaTask
from ranslice_gym.vector_env import RanSliceVectorEnv


class RanSliceQuotaEnv(SingleEnv):
    """The quota task, `RanSliceQuota-v0`: set each slice's ratios of its cell's PRBs.

    Once a period, a controller reads a base station's counters, and sets the minimum and maximum
    shares of physical resource blocks (PRBs) of 3GPP TS 28.541. The manual's "The quota task" tells
    how a cell is shared, what each report means, and how ratios are made valid.

    `info` holds the period's seconds, `dt`, and its share of SLA violations, `cost`. By slice it
    has all nine reports, unscaled and with no delay, the `min_ratio` and `max_ratio` that held,
    the `flows` at the end, the `offered_mbit`, the mean `delay_s`, and the flows that `arrived`,
    were `blocked` and turned `late`.

    ## Action
    With `"ratios"`, two numbers in [-1, 1] for each slice: its minimum, then its maximum. A number
    a stands for 50 (a + 1) percent, rounded to `ratio_step`. Under the gnb "srsran", a change ends
    a slice's dedicated ratio.

    `scheduler_choices` appends a number for each slice, and then `admission_control` another. Their
    choices divide [-1, 1] equally: the listed schedulers and then the slice's own, and the limits
    from 1 to `max_flows`. `info` then has the `scheduler_choice` and `admission_limit` that held.

    With `"offsets"`, the same numbers, but 0 is the scenario's own ratio or choice. From there each
    side runs straight to what -1 and 1 mean above.

    With `"levels"`, a whole number for each slice. 0 keeps its own ratios, and 1 to 6 give the
    minimum and maximum (0, 0), (0, 50), (0, 100), (50, 50), (50, 100) and (100, 100). For an
    appended scheduler or limit, 0 is the slice's own, and k the k-th listed one or k flows.

    With `"discrete"` and S slices, one number. 0 keeps the scenario's own ratios. 1 + s guarantees
    slice s its whole cell, 1 + S + s pauses that slice, and 1 + 2S + c pauses cell c.

    ## Observation
    With `"reports"`, what a base station counts for each slice, scaled into [0, 1]:
    `prb_utilisation`, `served_mbit`, `user_throughput_mbps` and `active_users` over the period,
    and `buffered_mbit`, `oldest_delay_s` and `neighbour_power` at its end. The last has an entry
    for each of up to eight neighbours, which `QuotaTask.neighbours` names. All are 0 until the
    first report comes in. With `"counts"`, each slice's flow count in thermometer encoding.

    `observed_reports` may also name `backlogged_users` and their mean `cqi`, at the period's end.
    A `report_memory` adds the moving average of each report.

    ## Reward
    As in `RanSliceControlEnv`, but a function gets a `QuotaPeriod`. `"spectrum"` is minus the sum
    of a cell's maximum ratios, as a fraction, averaged over the cells by their carriers' widths.

    ## Start state
    As in `RanSliceControlEnv`. The scenario's own ratios hold until an action takes effect.

    ## Episode end
    It never terminates. It is truncated at `horizon_s`, where the last period may be cut short.

    Args:
        scenario: A built-in name, a path, a mapping or a `Scenario`. By default "two-cells".
        render_mode: `"rgb_array"`, `"human"` or `"ansi"`. By default nothing is drawn.
        **options: `action_mode`, `observations` and `reward` as above, by default `"ratios"`,
            `"reports"` and `"cost"`. `period_s`, `ratio_step`, `report_delay`, `action_delay`,
            `report_memory`, `observed_reports`, `flow_scheduler`, `scheduler_choices`,
            `admission_control` and `paused_prbs` as in `QuotaTask`. `fidelity`, `flow_sizes`,
            `flow_size_cv`, `every_message`, `horizon_s`, `observe_loads`, `vary_loads`,
            `load_profile`, `measured_load`, `arrivals` and `trace_start_s` as in `RanSliceEnv`.

    Raises:
        InputError: For an unknown or wrong option, or a scenario that is not valid.

    Example:
        >>> import gymnasium as gym, ranslice_gym
        >>> env = gym.make("RanSliceQuota-OneGnb-v0")
        >>> observation, info = env.reset(seed=0)
        >>> info = env.step([-1, 1, 0, 1, -1, -0.5])[4]
        >>> info["min_ratio"].tolist(), info["max_ratio"].tolist()
        ([5.0, 50.0, 0.0], [100.0, 100.0, 25.0])
    """

    _task_type = QuotaTask


class RanSliceQuotaVectorEnv(RanSliceVectorEnv):
    """`RanSliceVectorEnv` for the quota task, with the options of `RanSliceQuotaEnv`.

    Example:
        >>> import gymnasium as gym, ranslice_gym
        >>> gym.make_vec("RanSliceQuota-v0", num_envs=8).reset(seed=0)[0].shape
        (8, 28)
    """

    _task_type = QuotaTask
