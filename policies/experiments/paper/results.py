"""What a reproduction returns, with each percentage that the paper states beside ours."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from analytic import Figures, IsolationFigures
from analytic.core.arrays import FloatArray

PAGE = "README.md"
POWERS_DBM = (33, 38, 43, 48)
ZERO_INTERFERENCE = "zero interference"
AGREEMENT_POINTS = 2.0
_WORDS = {"delay_s": "delay", "throughput_mbps": "throughput"}
_LOW, _HIGH = 0, -1

# Quantity, powers in dBm, policy, the method that is set against simulation, and the percentage.
_ERRORS = (
    ("delay_s", (33,), "random", "algorithm1", 0.5),
    ("delay_s", (48,), "random", "algorithm1", 6.0),
    ("delay_s", (33,), "random", "averaged-interference", 0.7),
    ("delay_s", (48,), "random", "averaged-interference", 15.3),
    ("throughput_mbps", POWERS_DBM, "random", "algorithm1", 0.5),
    ("throughput_mbps", POWERS_DBM, "random", "averaged-interference", 0.5),
    ("delay_s", (33,), "lt", "algorithm1", 0.8),
    ("delay_s", (48,), "lt", "algorithm1", 2.2),
    ("throughput_mbps", POWERS_DBM, "lt", "algorithm1", 0.6),
)
_GAINS = (("delay_s", (33,), 0.9), ("delay_s", (48,), 20.9), ("throughput_mbps", POWERS_DBM, 0.1))

# Swept provider, quantity, comparison, and a provider or tenant: the paper's percentage.
_SECOND = {
    ("sp1", "delay_s", "ideal", "sp2"): 13.1,
    ("sp1", "delay_s", "ideal", "sp1"): 14.7,
    ("sp1", "delay_s", "growth", "sp2"): 24.8,
    ("sp1", "delay_s", "gain", "sp2/mvno1"): 12.0,
    ("sp1", "delay_s", "gain", "sp2/mvno2"): 19.0,
    ("sp1", "delay_s", "gain", "sp1"): 13.5,
    ("sp1", "throughput_mbps", "ideal", "sp2"): 0.5,
    ("sp1", "throughput_mbps", "growth", "sp2/mvno1"): 1.7,
    ("sp1", "throughput_mbps", "growth", "sp2/mvno2"): 1.2,
    ("sp1", "throughput_mbps", "gain", "sp2/mvno1"): 0.8,
    ("sp1", "throughput_mbps", "gain", "sp2/mvno2"): 1.2,
    ("sp2", "delay_s", "ideal", "sp1"): 20.1,
    ("sp2", "delay_s", "growth", "sp1/mvno1"): 23.4,
    ("sp2", "delay_s", "growth", "sp1/mvno2"): 33.8,
    ("sp2", "delay_s", "gain", "sp1/mvno1"): 12.8,
    ("sp2", "delay_s", "gain", "sp1/mvno2"): 12.3,
    ("sp2", "throughput_mbps", "ideal", "sp1"): 1.8,
    ("sp2", "throughput_mbps", "growth", "sp1/mvno1"): 2.9,
    ("sp2", "throughput_mbps", "growth", "sp1/mvno2"): 4.1,
    ("sp2", "throughput_mbps", "gain", "sp1"): 1.8,
}
# The policy and the end of the sweep that is measured, those it is set against, and the words.
_COMPARISONS = {
    "ideal": (
        ("random", _LOW),
        (ZERO_INTERFERENCE, _LOW),
        "worse than zero interference, at the lowest load",
    ),
    "growth": (("random", _HIGH), ("random", _LOW), "worse at the highest load than at the lowest"),
    "gain": (("lt", _HIGH), ("random", _HIGH), "better under the LT, at the highest load"),
}
PAPER_OPERATIONS = {"lt": 5.22e7, "exhaustive": 2.86e9}


class Effort(NamedTuple):
    """How much work a reproduction spent on the paper's first and second scenario.

    Attributes:
        first_points: Loads in each curve of the first scenario.
        first_flows: Flows in each of its simulations.
        second_points: Loads in each sweep of the second scenario.
        second_flows: Flows in each of its simulations.
        table_method: How its lookup table and exhaustive search were scored: "exact" or
            "simulation".
    """

    first_points: int
    first_flows: int
    second_points: int
    second_flows: int
    table_method: str


class Claim(NamedTuple):
    """A percentage that the paper states, beside the same quantity from a reproduction.

    Attributes:
        quantity: What is compared, in words.
        paper_percent: The paper's figure, in percent.
        our_percent: The reproduction's figure, in percent.
    """

    quantity: str
    paper_percent: float
    our_percent: float

    @property
    def agrees(self) -> bool:
        """Whether the two are within 2 percentage points."""
        return abs(self.our_percent - self.paper_percent) <= AGREEMENT_POINTS


class ReproductionPoint(NamedTuple):
    """One point of a curve in a reproduction.

    Attributes:
        sweep: The curve's base station power in dBm in the first scenario, and the provider whose
            load is swept in the second.
        load: The swept provider's flows per second.
        policy: The policy's name, or "zero interference".
        method: How it was scored.
        figures: The result.
        half_width: Half the width of each figure's 95% confidence interval, if it was simulated.
        converged: False if a solver stopped early, or a simulation found two regimes.
    """

    sweep: int | str
    load: float
    policy: str
    method: str
    figures: Figures
    half_width: Figures | None
    converged: bool


@dataclass(frozen=True)
class Reproduction:
    """The paper's experiments, redone, as `reproduce` returns them.

    Attributes:
        folder: Where the page and the plots are.
        effort: The numbers of loads and of simulated flows.
        first: The points of the first scenario, "paper-single", by rising load within a curve.
        second: The same for the second, "paper-multi".
        isolation: By policy, the second scenario's isolation KPIs, and their half-widths if they
            were simulated.
        operations: By policy, the rate evaluations that building its table takes.
        first_claims: The paper's percentages for the first scenario, beside ours.
        second_claims: The same for the second. Its channel layout was fitted to them, so agreement
            is no independent check.
        quick: Whether it was a quick run, whose figures are noisy.
    """

    folder: Path
    effort: Effort
    first: list[ReproductionPoint]
    second: list[ReproductionPoint]
    isolation: dict[str, tuple[IsolationFigures, IsolationFigures | None]]
    operations: dict[str, int]
    first_claims: list[Claim] = field(default_factory=list)
    second_claims: list[Claim] = field(default_factory=list)
    quick: bool = False


def first_claims(points: Sequence[ReproductionPoint]) -> Iterator[Claim]:
    """Each is a mean over the loads, and over the powers where it names several."""

    def values(key: str, powers: Sequence[int], policy: str, method: str) -> FloatArray:
        curve = [p for p in points if (p.policy, p.method) == (policy, method)]
        return np.array([getattr(p.figures.network, key) for p in curve if p.sweep in powers])

    for key, powers, policy, method, stated in _ERRORS:
        ratio = values(key, powers, policy, method) / values(key, powers, policy, "simulation")
        words = f"{_WORDS[key]} under {policy}, {_at(powers)}: {method} against simulation"
        yield Claim(words, stated, 100 * float(np.abs(ratio - 1).mean()))
    for key, powers, stated in _GAINS:
        ratio = values(key, powers, "lt", "exact") / values(key, powers, "random", "exact")
        words = f"{_WORDS[key]} better under the LT than random, {_at(powers)}"
        yield Claim(words, stated, _gain_percent(key, ratio))


def second_claims(points: Sequence[ReproductionPoint]) -> Iterator[Claim]:
    """Where the paper gives one figure for both of a provider's tenants, ours is their mean."""

    def values(sweep: str, key: str, owner: str, policy: str, end: int) -> FloatArray:
        point = [p for p in points if (p.sweep, p.policy) == (sweep, policy)][end]
        tenants = point.figures.tenants
        return np.array([getattr(tenants[name], key) for name in tenants if name.startswith(owner)])

    for (sweep, key, comparison, owner), stated in _SECOND.items():
        measured, against, words = _COMPARISONS[comparison]
        gain = _gain_percent(
            key, values(sweep, key, owner, *measured) / values(sweep, key, owner, *against)
        )
        quantity = f"{sweep} swept: {_WORDS[key]} of {owner} {words}"
        yield Claim(quantity, stated, gain if comparison == "gain" else -gain)


def _gain_percent(key: str, ratio: FloatArray) -> float:
    """Less delay and more throughput are gains."""
    growth = 100 * float(ratio.mean() - 1)
    return -growth if key == "delay_s" else growth


def _at(powers: Sequence[int]) -> str:
    return f"{powers[0]} dBm" if len(powers) == 1 else "all powers"
