"""Keep an environment's `spec` writable as JSON, whatever form its scenario was given in."""

import os
from dataclasses import replace

from gymnasium.envs.registration import EnvSpec

from analytic.scenario_files import load_scenario


class PlainSpec:
    """Gymnasium assigns `spec` with the caller's own arguments; this stores plain equivalents."""

    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None and not isinstance(source := spec.kwargs.get("scenario", ""), str):
            is_path = isinstance(source, os.PathLike)
            plain = os.fspath(source) if is_path else load_scenario(source).to_mapping()
            spec = replace(spec, kwargs=spec.kwargs | {"scenario": plain})
        self._spec = spec
