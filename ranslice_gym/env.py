"""The Gymnasium environment."""

from typing import Any

import gymnasium as gym

from analytic.arrays import FloatArray
from analytic.scenario_files import ScenarioSource
from ranslice_gym.engine import Engine
from ranslice_gym.options import DEFAULT_SCENARIO, parse_options
from ranslice_gym.rendering import RENDER_METADATA, Renderer
from ranslice_gym.simulator import Snapshot, as_scores
from ranslice_gym.specs import PlainSpec


class RanSliceEnv(PlainSpec, gym.Env[FloatArray, Any]):
    """Choose the channels of slices whose traffic interferes across cells.

    A step lasts until the next event: an arrival (admitted or blocked) or a completion. `info`
    holds its duration in seconds, `dt`, and the flow counts after it, `flows`.

    ## Action
    A score in [-1, 1] per channel, numbered slice by slice. Each slice switches on its best-scored
    channels, one per flow, the lowest index on a tie. With `idle=True`, a channel scored at or below
    -0.5 stays off. A flow keeps its channel while that stays on.

    ## Observation
    Each slice's flow count in unary: `max_flows` entries, of which the first n are 1.

    ## Reward
    Per simulated second, `"isolation"` and `"cost"` average to 1 - J, where J is the isolation
    cost, and `"lt"` averages to J^LT - J. `"isolation"` and `"lt"` credit an action at once.

    ## Start state
    Each slice's flow count is drawn from its distribution at zero interference. Those flows get
    their channels from the first action. The seed fixes all traffic, whatever the actions are.

    ## Episode end
    It never terminates. It is truncated at `horizon_s`, where the last step is cut short.

    ## Arguments
    - `scenario`: A built-in name, a path, a mapping or a `Scenario`.
    - `reward`: `"isolation"`, `"lt"`, `"cost"`, or a function from a `Transition` to a float.
    - `idle`: Let flows wait while their slice has a vacant channel.
    - `horizon_s`: Simulated seconds per episode.
    - `observe_channels`: Append a 1 for each channel that carries a flow.
    - `observe_loads`: Append each slice's offered load.
    - `render_mode`: `"rgb_array"`, `"human"` or `"ansi"`.
    """

    metadata = RENDER_METADATA

    def __init__(
        self,
        scenario: ScenarioSource = DEFAULT_SCENARIO,
        *,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        self._renderer = Renderer(render_mode)
        self._engine = Engine(scenario, 1, parse_options(options))
        self.render_mode = render_mode
        self.network = self._engine.network
        self.observation_space = self._engine.observation_space
        self.action_space = self._engine.action_space
        self._action_shape = (self.network.num_channels,)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[FloatArray, dict[str, Any]]:
        super().reset(seed=seed)
        observations = self._engine.new_observations()
        self._engine.restart(0, self.np_random, observations)
        if self.render_mode == "human":
            self.render()
        return observations[0], {"dt": 0.0, "flows": self._engine.state.flows[0].copy()}

    def step(self, action: Any) -> tuple[FloatArray, float, bool, bool, dict[str, Any]]:
        engine = self._engine
        observations = engine.step(as_scores(action, self._action_shape, "The action")[None])
        info = {"dt": engine.dt_s.item(), "flows": engine.state.flows[0].copy()}
        if self.render_mode == "human":
            self.render()
        return observations[0], engine.rewards.item(), False, engine.truncated.item(), info

    def snapshot(self) -> Snapshot:
        """The present state as a batch of one, for `Policy.act`."""
        return self._engine.simulator.snapshot()

    def render(self) -> Any:
        return self._renderer.render(self._engine.simulator, 0)

    def close(self) -> None:
        self._renderer.close()
