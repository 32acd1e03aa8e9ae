"""A function or a torch module, from observations to actions, as a policy."""

import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import gymnasium as gym
import numpy as np

from analytic import InputError, Network
from analytic.core.arrays import BoolArray
from policies.adapters.external import ExternalPolicy
from policies.adapters.wrapped_runs import Arrays, map_arrays
from policies.adapters.wrappers import JointEnv
from policies.policy import is_torch_module
from ranslice_gym.sim.spaces import ActionMode, Observer


class Actor(ExternalPolicy):
    """An agent from any library, given as a function from a batch of observations to actions.

    It is scored exactly if a rollout shows that it reads only the flow counts. One that samples
    its actions, has a state, or sits behind wrappers with a memory is simulated.

    Args:
        act: A function, a torch module, or a Tianshou policy or algorithm. If it has an argument
            `action_masks`, it gets them. With a PettingZoo `env`, it may also be a mapping from
            each agent's name to one of those.
        env: The environment that it was trained in, with its wrappers, or a function that makes
            it. It is copied, never changed. With a PettingZoo environment, a single `act` serves
            every agent. The default is the bare environment.
        recurrent: Call `act(observations, state)`, which returns the actions and the next state.
            The first state is None.
        tensors: Pass torch tensors, not numpy arrays. The default is True for a torch module or
            one of its methods, which is then run in evaluation mode.
        clip: Clip actions to the bounds of the environment's action space. Turn it off for an
            agent whose scores reached the environment unclipped in training.
        name: Its label in results. By default the function's or the module's name.
        **options: Without `env`: the `action_mode`, `idle`, `observe_channels` and `observe_loads`
            of its training. If `idle` is left out, the scoring call decides. For a controller:
            `action_mode`, `observations`, and any field of `ControlTask` or `QuotaTask`.

    Raises:
        InputError: If `act` cannot be called, or an option is unknown or contradicts `env`.

    Example:
        >>> import policies, torch
        >>> policies.evaluate("congested", policies.Actor(torch.nn.Linear(30, 15)))[0].method
        'exact'
    """

    def __init__(
        self,
        act: Any,
        *,
        env: object = None,
        recurrent: bool = False,
        tensors: bool | None = None,
        clip: bool = True,
        name: str | None = None,
        **options: object,
    ) -> None:
        self._by_agent: dict[str, Actor] = {}
        # Torch's `ModuleDict` is no `Mapping`.
        if isinstance(act, Mapping) or type(act).__name__ == "ModuleDict":
            env = joint = JointEnv(env)
            if set(act) != set(agents := joint.env.possible_agents):
                raise InputError(f"Actor needs a policy for each of {agents}, not {list(act)}.")
            name = name or "agents"
            for agent in agents:
                one = Actor(act[agent], recurrent=recurrent, tensors=tensors, clip=clip, name=agent)
                self._by_agent[agent], one._space = one, joint.env.action_space(agent)
        elif not callable(act):
            raise InputError(f"Actor needs a function or a torch module, not {type(act).__name__}.")
        self.name = name or getattr(act, "__name__", type(act).__name__)
        owner = getattr(act, "__self__", act)
        if hasattr(policy := getattr(act, "policy", act), "map_action"):
            act, owner, tensors = _TianshouPolicy(policy), policy, False
        self._act = act
        self._module: Any = owner if is_torch_module(owner) else None
        self._tensors = self._module is not None if tensors is None else tensors
        self._clip, self.is_recurrent, self._names_masks = clip, recurrent, False
        with suppress(TypeError, ValueError):
            arguments = inspect.signature(getattr(act, "forward", act)).parameters
            self._names_masks = "action_masks" in arguments
        super().__init__(env, options)

    @property
    def takes_masks(self) -> bool:
        if self._by_agent:
            return any(one.takes_masks for one in self._by_agent.values())
        return self._names_masks and not isinstance(self._space, gym.spaces.Box)

    def decide(self, batch: Any, masks: Any, starts: BoolArray | None) -> Arrays:
        if self._by_agent:
            return {
                agent: one.decide(batch[agent], masks[agent] if one.takes_masks else None, starts)
                for agent, one in self._by_agent.items()
            }
        with self._inference() as convert:
            extra = {} if masks is None else {"action_masks": convert(masks)}
            state = [self._state] if self.is_recurrent else []
            result = self._act(map_arrays(convert, batch), *state, **extra)
        if self.is_recurrent:
            if not (isinstance(result, tuple) and len(result) == 2):
                raise InputError(f'policy "{self.name}" must return (actions, state).')
            result, self._state = result
        if isinstance(result, tuple | Mapping) and self._space.shape is not None:
            part = next(_parts_of_shape(result, self._space.shape), None)
            raise InputError(
                f'policy "{self.name}" must return the actions alone, not a '
                f"{type(result).__name__}. "
                + (f"Its part result{part} has their shape. " if part else "")
                + "Pass a function that picks them out, with tensors=True for a torch module, or "
                "recurrent=True if the second part is its state."
            )
        actions = map_arrays(_to_numpy, result)
        if self._space.shape is not None:
            self._check_shape(actions, batch)
        if self._clip and isinstance(self._space, gym.spaces.Box):
            return actions.clip(self._space.low, self._space.high)
        return actions

    def forget(self) -> None:
        super().forget()
        for one in self._by_agent.values():
            one.forget()
        if isinstance(self._act, _TianshouPolicy):
            self._act.state = None

    def _fit(self, network: Network, mode: ActionMode) -> Observer:
        template = self._wrapping.template
        self._space = template.action_space if template else mode.space
        if self._wrapping.has_blank_statistics:
            raise InputError(
                f'policy "{self.name}": its environment normalises observations, but by new '
                "statistics. Give the wrapper the obs_rms of its training, or pass the very "
                "environment that it was trained in."
            )
        observer = super()._fit(network, mode)
        # A function may keep a state of its own, whose size a trial would fix.
        if self._module is not None and not template and self._network is not network:
            self._try_on_empty_network(network, mode, observer.size)
        return observer

    def _try_on_empty_network(self, network: Network, mode: ActionMode, size: int) -> None:
        empty = np.zeros((2, network.num_slices), int), np.zeros((2, network.num_channels), bool)
        masks = mode.masks(*empty) if self.takes_masks else None
        try:
            self._decide(np.zeros((2, size), np.float32), masks)
        except (RuntimeError, TypeError, IndexError) as error:
            form = self._options.observation_forms[1]
            option = next(f"{name}={value!r}" for name, value in form.items() if value)
            option = option.replace("'", '"')
            raise InputError(
                f'policy "{self.name}" does not fit {network.scenario.name}: it failed on '
                f"observations of size {size} ({error}). Say how it was trained, as in "
                f"Actor(module, env=make_env) or Actor(module, {option})."
            ) from error

    def _check_shape(self, actions: np.ndarray, observations: Arrays) -> None:
        rows = observations.shape[:1] if hasattr(observations, "shape") else actions.shape[:1]
        if actions.shape != (shape := (*rows, *(self._space.shape or ()))):
            message = (
                f'policy "{self.name}" must return an action for each observation of the batch, '
                f"in shape {shape}, not {actions.shape}."
            )
            if self.controls:
                message += " A controller's actions depend on the task and on action_mode."
            if self.controls and self._options.task.score_setting == "reslice":
                message += (
                    " They depend on reslice too, which only the environment has on by default."
                )
            raise InputError(message)

    @contextmanager
    def _inference(self) -> Iterator[Callable[[np.ndarray], object]]:
        """Yields what turns an array into the agent's input."""
        if not self._tensors and self._module is None:
            yield lambda array: array
            return
        import torch

        parts = [] if self._module is None else list(self._module.modules())
        like = next(parts[0].parameters(), torch.empty(0)) if parts else torch.empty(0)
        training = [part for part in parts if part.training]

        def convert(array: np.ndarray) -> np.ndarray | torch.Tensor:
            if not self._tensors:
                return array
            tensor = torch.as_tensor(array, device=like.device)
            return tensor.to(like.dtype) if tensor.is_floating_point() else tensor

        try:
            for part in training:
                part.training = False
            with torch.no_grad():
                yield convert
        finally:
            for part in training:
                part.training = True


class _TianshouPolicy:
    """It acts as under Tianshou's collector: on a `Batch`, with its state and its bounds."""

    def __init__(self, policy: Any) -> None:
        self._policy, self.state, self._rows = policy, None, 0

    def __call__(self, observations: Arrays) -> np.ndarray:
        batch = sys.modules["tianshou.data"].Batch(obs=observations, info={})
        result = self._policy(batch, self.state if len(batch.obs) == self._rows else None)
        self.state, self._rows = result.get("state"), len(batch.obs)
        return self._policy.map_action(_to_numpy(result.act))


def _parts_of_shape(value: object, shape: tuple[int, ...]) -> Iterator[str]:
    if isinstance(value, tuple | Mapping):
        for key, part in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from (f"[{key!r}]{rest}" for rest in _parts_of_shape(part, shape))
    elif tuple(getattr(value, "shape", [0, -1]))[1:] == shape:
        yield ""


def _to_numpy(value: object) -> np.ndarray:
    return np.asarray(value.detach().cpu().numpy() if hasattr(value, "detach") else value)
