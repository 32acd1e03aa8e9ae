"""A Stable-Baselines3 model as a policy."""

import copy
import inspect
import warnings
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np

from analytic import InputError, Network, ResultWarning
from analytic.core.arrays import BoolArray
from policies.adapters.external import ExternalPolicy
from policies.adapters.wrapped_runs import Arrays
from policies.adapters.wrappers import Wrapping, inspect_environment
from ranslice_gym.registry import TASKS
from ranslice_gym.sim.engine import TRAINED_WITH, UNSAVED
from ranslice_gym.sim.spaces import ActionMode, Observer
from ranslice_gym.sim.task import Task

_ADVICE = (
    "Pass a function that makes the environment with its wrappers, in this process: "
    "policies.Sb3Model(model, env=make_env)."
)
_STATISTICS_ADVICE = (
    "Load the statistics that were saved with it: "
    "policies.Sb3Model(model, env=lambda: VecNormalize.load(path, make_vec_env(...)))."
)
_MASKED_SPACES = (gym.spaces.MultiDiscrete, gym.spaces.Discrete)
_NOT_NEEDED_TO_ACT = ("env", "_vec_normalize_env", "_logger", "replay_buffer", "rollout_buffer")


class Sb3Model(ExternalPolicy):
    """A model from your own Stable-Baselines3 (SB3) script, as a deterministic policy.

    Its observations and actions pass through its environment's wrappers, with the statistics of
    `VecNormalize` held fixed. A recurrent model keeps its state from step to step. `evaluate` wraps
    a bare model by itself, so you need this class only to pass `env` or options.

    Args:
        model: A trained model.
        env: The environment that it was trained in, with its wrappers, or a function that makes it.
            The default is the one that the model holds. It is copied, never changed.
        **options: For a model with no environment and no wrappers: the `action_mode`, `idle`,
            `observe_channels` and `observe_loads` of its training, or for a controller its
            `action_mode`, `observations` and `reslice`. Those left out are read from the model's
            spaces, and `idle` from the scoring call, with a warning.

    Raises:
        InputError: If the model shows signs of wrappers that are not at hand.

    Example:
        >>> import policies
        >>> from stable_baselines3 import PPO
        >>> from ranslice_gym.sb3 import RanSliceVecEnv
        >>> model = PPO("MlpPolicy", RanSliceVecEnv(8, "congested"), n_steps=8, seed=0).learn(64)
        >>> policies.evaluate("congested", policies.Sb3Model(model))[0].policy
        'PPO'
    """

    def __init__(self, model: Any, *, env: object = None, **options: object) -> None:
        self._model, self.name = model, type(model).__name__
        self._state_rows = 0
        self._names_masks = "action_masks" in inspect.signature(model.predict).parameters
        super().__init__(env, options)

    @property
    def takes_masks(self) -> bool:
        return self._names_masks and type(self._model.action_space) in _MASKED_SPACES

    def decide(self, batch: Arrays, masks: BoolArray | None, starts: BoolArray | None) -> Arrays:
        extra: dict[str, object] = {} if masks is None else {"action_masks": masks}
        rows = len(next(iter(batch.values())) if isinstance(batch, dict) else batch)
        if self._state is not None and self._state_rows == rows:
            extra |= {"state": self._state, "episode_start": starts}
        actions, self._state = self._model.predict(batch, deterministic=True, **extra)
        self._state_rows = rows
        return actions

    def refresh(self) -> None:
        super().refresh()
        self._is_checked = False

    def __getstate__(self) -> dict[str, object]:
        model = copy.copy(self._model)
        vars(model).update({name: None for name in _NOT_NEEDED_TO_ACT if name in vars(model)})
        return super().__getstate__() | {"_model": model}

    def _completed(
        self, network: Network, task: Task, given: dict[str, object]
    ) -> dict[str, object]:
        """What the model's environment does not tell is read from its spaces, if they do."""
        fitting, acting, kind, model = {}, [], task.options_type, self._model
        # It has the space of "ratios". A model that was trained in it says so.
        modes = (mode for mode in kind.action_modes if mode != "offsets")
        for mode, form in product(modes, kind.observation_forms):
            with suppress(InputError):
                options = task.parse(tried := {"action_mode": mode, **form, **given})
                if options.actions(network).space == model.action_space:
                    acting.append(tried)
                    if (options.observer(network).size,) == model.observation_space.shape:
                        fitting[options.action_mode, *options.parts] = tried
        if len(fitting) > 1:
            first, second, *_ = fitting.values()
            name = next(key for key in first | second if first.get(key) != second.get(key))
            raise InputError(
                f"the {self.name} model's spaces fit several forms of the {task.name} task on "
                f"{network.scenario.name}. Say how it was trained, as in Sb3Model(model, "
                f"{name}={(first | second)[name]!r}), or: {_ADVICE}"
            )
        return next(iter([*fitting.values(), *acting, given]))

    def _inspect_agent(self) -> Wrapping:
        env = getattr(self._model, "get_env", lambda: None)()
        try:
            wrapping = Wrapping() if env is None else inspect_environment(env, _ADVICE)
        except InputError as error:
            raise InputError(f"the {self.name} model: {error}") from error
        observed: Any = getattr(self._model.observation_space, TRAINED_WITH, ("", {}))
        task, keywords = getattr(self._model.action_space, TRAINED_WITH, observed)
        if wrapping.options or task not in TASKS:
            return wrapping
        keywords = {k: self._stated.get(k, v) if v == UNSAVED else v for k, v in keywords.items()}
        if UNSAVED in keywords.values():
            raise InputError("A saved model has no functions. Give Sb3Model its flow_scheduler.")
        return replace(wrapping, options=TASKS[task].parse(keywords))

    def _fit(self, network: Network, mode: ActionMode) -> Observer:
        model, template = self._model, self._wrapping.template
        observer = super()._fit(network, mode)
        place = f"the {self.name} model does not fit {network.scenario.name}"
        actions = template.action_space if template else mode.space
        if model.action_space != actions:
            raise InputError(
                f"{place}: its actions are {model.action_space}, not {actions}. If it is a "
                f"controller, give its task's settings.{'' if template else ' ' + _ADVICE}"
            )
        shapes = _shapes(template.observation_space) if template else (observer.size,)
        if _shapes(model.observation_space) != shapes:
            raise InputError(
                f"{place}: its observations have shape {_shapes(model.observation_space)}, not "
                f"{shapes}. {_ADVICE}"
            )
        if not self._is_checked:
            self._check_history(observer)
            space = copy.deepcopy(model.observation_space)
            self.is_recurrent = model.predict(space.sample(), deterministic=True)[1] is not None
            self._is_checked = True
        return observer

    def _check_history(self, observer: Observer) -> None:
        """A model, even a reloaded one, keeps its last observations, before and after scaling."""
        model, wrapping, place = self._model, self._wrapping, f"the {self.name} model"
        seen = getattr(model, "_last_obs", None)
        original: Any = getattr(model, "_last_original_obs", None)
        # Off-policy algorithms keep an original whether or not it was scaled.
        was_scaled = original is not None and not hasattr(model, "replay_buffer")
        template, is_scaled = wrapping.template, bool(wrapping.scalers)
        if getattr(model, "num_timesteps", 0) and wrapping.has_blank_statistics:
            raise InputError(
                f"{place}: its environment normalises observations, but by new statistics, not "
                f"those of its training. {_STATISTICS_ADVICE}"
            )
        missing_scaler = (
            f"{place} was trained on observations normalised by VecNormalize, which is not at "
            f"hand. {_STATISTICS_ADVICE}"
        )
        is_bare = not (is_scaled or template)
        if is_bare and not self._looks_bare(observer, seen):
            if was_scaled:
                raise InputError(missing_scaler)
            raise InputError(
                f"{place} was trained on observations that a wrapper, such as VecNormalize, had "
                f"changed, and that wrapper is not at hand. {_ADVICE}"
            )
        holds_scaler = getattr(model, "_vec_normalize_env", None) is not None
        if was_scaled and not (is_scaled or holds_scaler) and (template or seen is None):
            is_comparable = isinstance(seen, np.ndarray) and seen.shape == np.shape(original)
            if is_comparable and np.any(seen != original):
                raise InputError(missing_scaler)
            if not is_comparable:
                _warn(
                    f"{place} was trained under VecNormalize, but is scored without it. That is "
                    f"right only if it normalised rewards alone. {_STATISTICS_ADVICE}"
                )
        name = self._options.task.score_setting
        if wrapping.network is None and hasattr(model, "get_env") and name not in self._stated:
            value = getattr(self._options.task, name)
            example = f"{name}=False) or {name}=True" if type(value) is bool else f"{name}={value})"
            unknown = "" if wrapping.options else f"{name} as in this call, and with "
            _warn(
                f"{place} holds no open ranslice environment, so the score is right only if it was "
                f"trained with {unknown}no wrapper that changes "
                f"observations or actions. Say so with policies.Sb3Model(model, {example}, "
                "or hand over its environment: Sb3Model(model, env=make_env)."
            )

    def _looks_bare(self, observer: Observer, seen: np.ndarray | None) -> bool:
        """Whether the environment itself could have given the model's space and observations."""
        space = self._model.observation_space
        if not hasattr(self._model, "get_env"):
            return True
        is_unit = (space.low == 0).all() and (space.high == 1).all()
        return is_unit and (seen is None or observer.could_give(seen))


def _shapes(space: gym.Space[object]) -> object:
    if isinstance(space, gym.spaces.Dict):
        return {key: part.shape for key, part in space.items()}
    return space.shape


def _warn(message: str) -> None:
    warnings.warn(message, ResultWarning, stacklevel=3)
