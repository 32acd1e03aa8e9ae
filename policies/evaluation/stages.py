"""Find several policies' long-run states at once, and simulate them all for equally long."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np

from analytic.metrics.occupancy import Occupancy
from policies.adapters.claims import is_ours
from policies.evaluation.methods import MIN_FLOWS, Finder, Settings
from policies.evaluation.precision import shortfall
from policies.jobs import Progress
from policies.policy import Policy, unwrapped
from policies.tasks.base import Candidate
from policies.threads import Job, run_side_by_side

# Shares of the budget. A small network's flows are cheap, and few slices average its rare events.
_FIRST_STAGE, _FIRST_STAGE_TIMES_CHANNELS = (1 / 48, 1 / 8), 4
# A simulation goes on from where it is, so falling short costs little. An early half-width is too
# rough for a long step.
_CAUTION, _LEAST_GROWTH, _MOST_GROWTH = 0.6, 1.15, 3


class Stages:
    """Equal lengths keep the random numbers common, so the least known score decides.

    Args:
        methods: Each candidate's. A second one only adds what the first cannot give.
        is_a_job: It runs as one of several jobs, so it starts none of its own.

    Attributes:
        flows: What the simulations were last asked for.
    """

    def __init__(
        self,
        candidates: Sequence[Candidate],
        methods: Sequence[list[str]],
        settings: Settings,
        is_a_job: bool = False,
    ) -> None:
        self._settings, self._is_a_job = settings, is_a_job
        self._finders = [
            [Finder(candidate, method, settings) for method in own]
            for candidate, own in zip(candidates, methods, strict=True)
        ]
        self._uses = Counter(_memory_of(own.policy) for own in candidates)
        self._needed: list[float] = []
        self._found: dict[Finder, Occupancy] = {}
        channels = max((own.network.num_channels for own in candidates), default=1)
        share = np.clip(_FIRST_STAGE_TIMES_CHANNELS / channels, *_FIRST_STAGE)
        self.flows = settings.flows or max(int(share * settings.budget), MIN_FLOWS)

    def until_known(self, progress: Progress) -> list[list[Occupancy]]:
        flows: int | None = self.flows
        while flows:
            found = self.go_on_to(flows, progress)
            flows = None if self._settings.flows else self._next_flows(flows, found)
        return found

    def go_on_to(self, flows: int, progress: Progress) -> list[list[Occupancy]]:
        """What each method finds for each candidate."""
        self.flows, finders = flows, [each for own in self._finders for each in own]
        finders = [own for own in finders if own.method == "simulation" or own not in self._found]
        for finder in finders:
            if self._uses[_memory_of(finder.candidate.policy)] > 1:
                finder.forget()
        jobs = [Job(partial(own.find, flows), owner_of(own.candidate.policy)) for own in finders]
        if self._is_a_job:
            results = [job.work(progress) for job in jobs]
        else:
            results = run_side_by_side(jobs, self._settings.jobs, progress, "Scoring")
        self._found.update(zip(finders, results, strict=True))
        return [[self._found[finder] for finder in own] for own in self._finders]

    def _next_flows(self, flows: int, found: list[list[Occupancy]]) -> int | None:
        needed = [
            own[-1].flows * shortfall(finders[0].candidate.network, own[-1], len(own) == 1)
            for finders, own in zip(self._finders, found, strict=True)
            if own[-1].measured_s
        ]
        # A slow network has taken more flows than it was asked for.
        taken = [own[-1].flows for own in found if own[-1].measured_s]
        before, self._needed = self._needed or needed, needed
        # Stopping at the first narrow interval would favour those that are narrow by chance.
        short = [
            max(now, had)
            for now, then, had in zip(needed, before, taken, strict=True)
            if max(now, math.sqrt(now * then)) > had
        ]
        if not short or flows >= self._settings.budget:
            return None
        growth = np.clip((max(short) / flows) ** _CAUTION, _LEAST_GROWTH, _MOST_GROWTH)
        return min(int(flows * growth), self._settings.budget)


def owner_of(policy: Policy) -> Hashable | None:
    """For a `Job`. Nothing is known of a user's code, and copies of an agent share their module."""
    asked = unwrapped(policy)
    return id(vars(asked).get("module", asked)) if is_ours(policy) else None


def _memory_of(policy: Policy) -> int:
    return id(unwrapped(policy))
