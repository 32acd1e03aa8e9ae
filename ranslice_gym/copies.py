"""Many copies of the environment, each seeded as a single one would be."""

from collections.abc import Sequence
from typing import Any

from gymnasium.utils import seeding

from analytic.arrays import FloatArray, IntArray
from analytic.errors import InputError
from analytic.scenario_files import ScenarioSource
from ranslice_gym.engine import Engine
from ranslice_gym.options import Options


class Copies(Engine):
    """An engine with a random generator per copy."""

    def __init__(
        self, scenario: ScenarioSource, copies: int, options: Options, threads: int = 1
    ) -> None:
        super().__init__(scenario, copies, options, threads)
        self._generators: list[Any] = [None] * copies

    def reset(self, seeds: Sequence[int | None]) -> FloatArray:
        """Restart every copy. One whose seed is None carries on with its own generator."""
        if len(seeds) != len(self._generators):
            raise InputError(f"Expected {len(self._generators)} seeds, not {len(seeds)}.")
        observations = self.new_observations()
        for copy, seed in enumerate(seeds):
            self.reset_copy(copy, seed, observations)
        return observations

    def reset_copy(self, copy: int, seed: int | None, observations: FloatArray) -> None:
        if seed is not None or self._generators[copy] is None:
            self._generators[copy] = seeding.np_random(None if seed is None else int(seed))[0]
        self.restart(copy, self._generators[copy], observations)

    def next_episodes(self, finished: IntArray, observations: FloatArray) -> None:
        for copy in finished.tolist():
            self.restart(copy, self._generators[copy], observations)
