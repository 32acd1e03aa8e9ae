"""The quota task's neural network: a small one for all slices, with messages between cells.

It reads a slice's reports against its SLA, in numbers that have no unit. Each slice names prices,
and a cell adds up those of the slices that hear it, weighted by their `neighbour_power`. Prices
span decades, so they travel as exponentials and arrive as logarithms.

A batch has the slices or the cells as its first axis, so that a gather moves whole blocks.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from analytic import Network
from analytic.core.arrays import FloatArray, IntArray
from analytic.network.scenario.link_curves import curve_points
from analytic.queueing.measurements import delay_limits, usual_limit_s
from analytic.quota.carriers import Cells, Quotas, requested
from analytic.quota.resources import SharedCarriers
from ranslice_gym.periodic.spaces import violation_weights
from ranslice_gym.quota.dynamics import REPORT
from ranslice_gym.quota.task import QuotaTask

FACTS, CONDITIONS = 14, 6
_FEATURES = 32 + FACTS + CONDITIONS + 3
# A slice with no SLA is measured against this many times what a lone flow takes.
_PATIENCE = 30
# In percent. Each list follows the scenario's own ratio, which an untrained agent keeps.
_MINIMUMS, _MAXIMUMS = (0, 40, 100), (100, 30, 0)
LEVELS = 1 + len(_MINIMUMS)
# That ratio's lead in logits, so that learning starts near "static".
_FIRST_PREFERENCE = 1.0
# What an agent has that was not trained to respect SLAs, or was stored without them.
_NO_GUARDS = {"crowded": 1e30, "restraint": 0.0, "merges": 0.0}
# As if this many mean flows were served per limit, so that a short pause starves nobody.
_GRACE = 2.0
# The relative power at which a neighbour gets half of each price.
_HALF_POWERS = (0.03, 0.1, 0.1, 0.3, 0.3, 1.0)
# They keep the logarithms and the exponentials finite.
_LEAST_PRICE, _MOST_LOG_PRICE = 1e-3, 12.0


def constant(values: ArrayLike, dtype: type = np.float32) -> Tensor:
    """For a module to read, but neither learn nor save."""
    return torch.from_numpy(np.array(values, dtype))


class InputLayer(nn.Linear):
    """New inputs come last, and have the weight 0 in a network that was stored without them."""

    def _load_from_state_dict(self, stored: dict[str, Any], prefix: str, *rest: Any) -> None:
        if (weight := stored.get(prefix + "weight")) is not None:
            lacking = max(self.in_features - weight.shape[-1], 0)
            stored[prefix + "weight"] = nn.functional.pad(weight, (0, lacking))
        super()._load_from_state_dict(stored, prefix, *rest)


def _unpadded(places: IntArray) -> tuple[Tensor, Tensor]:
    """Places with 0 for the padding, and the weights that leave it out of a batch."""
    return constant(places.clip(0), np.int64), constant(places[..., None, None] >= 0)


def _padded_lists(labels: IntArray, count: int) -> IntArray:
    """For each label from 0 to `count` - 1, the places that have it, and then -1."""
    places = np.flatnonzero(labels >= 0)
    places = places[np.argsort(labels[places], kind="stable")]
    sizes = np.bincount(labels[places], minlength=count)
    lists = np.full((count, max(sizes.max(), 1)), -1)
    lists[np.arange(lists.shape[1]) < sizes[:, None]] = places
    return lists


def gathered(values: Tensor, places: Tensor) -> Tensor:
    """As `values[places]`, with a much faster gradient."""
    rows = values.flatten(1).contiguous().index_select(0, places.flatten())
    return rows.view(*places.shape, *values.shape[1:])


class SliceGraph(nn.Module):
    """An edge is a column of a slice's `neighbour_power`. Padding has the weight 0.

    Attributes:
        home: Each slice's cell.
        members: Each cell's slices.
        heard: The cell of each slice's columns.
        edges: Those that end at each cell, numbered slice by slice.
        ranks: Whether each of a slice's cell's `members` is another slice of higher, equal or
            lower priority, shape (slices, 3, members).
    """

    def __init__(self, cells: Cells) -> None:
        super().__init__()
        home, heard = cells.claims["cell"].astype(int), cells.reported["cell"].astype(int)
        members = _padded_lists(home, len(cells.cells))
        edges = _padded_lists(heard.ravel(), len(cells.cells))
        self.members, self.is_member = _unpadded(members)
        self.heard, self.is_heard = _unpadded(heard)
        self.edges, self.is_edge = _unpadded(edges)
        self.home = constant(home, np.int64)
        self.listeners = constant(edges.clip(0) // heard.shape[1], np.int64)
        priority, siblings = cells.claims["priority"].astype(int), members[home]
        is_other = (siblings >= 0) & (siblings != np.arange(len(home))[:, None])
        order = np.sign(priority[siblings] - priority[:, None])
        self.ranks = constant(np.stack([is_other & (order == n) for n in (1, 0, -1)], axis=1))

    def by_cell(self, values: Tensor) -> Tensor:
        """The sum over each cell's slices, from shape (slices, states, numbers)."""
        return (gathered(values, self.members) * self.is_member).sum(1)

    def by_priority(self, values: Tensor) -> Tensor:
        """Over a slice's siblings of higher, equal and lower priority: thrice the numbers."""
        siblings = gathered(values, self.members[self.home]).flatten(2)
        return (self.ranks @ siblings).unflatten(2, values.shape[1:]).transpose(1, 2).flatten(2)

    def from_neighbours(self, weights: Tensor, by_cell: Tensor) -> Tensor:
        """Over the cells that a slice hears. `weights` has shape (slices, columns, states, 1)."""
        return (gathered(by_cell, self.heard) * (weights * self.is_heard)).sum(1)

    def from_listeners(self, weights: Tensor, values: Tensor) -> Tensor:
        """For each cell, over the slices that hear it. A weight may be given for each number."""
        edge_weights = gathered(weights.flatten(0, 1), self.edges) * self.is_edge
        return (gathered(values, self.listeners) * edge_weights).sum(1)


def log_of(values: Tensor, least: float) -> Tensor:
    """From about -1 at 0 to 0 at 1, and slowly on."""
    return torch.log(values + least) * float(-1 / np.log(least))


def lone_flow_s(resources: SharedCarriers) -> FloatArray:
    return 1 / resources.fastest_rates


def limits_s(resources: SharedCarriers) -> FloatArray:
    limit_s = usual_limit_s(resources.network)
    return np.where(np.isfinite(limit_s), limit_s, _PATIENCE * lone_flow_s(resources))


def _slice_facts(resources: SharedCarriers, period_s: float, graph: SliceGraph) -> FloatArray:
    """Shape (slices, `FACTS`). Scaling every load alike leaves them as they are."""
    network, limit_s, quotas = resources.network, limits_s(resources), resources.own_decision()
    fixed_s = delay_limits(network).fixed_s
    weights = violation_weights(network, network.arrival_rate)
    # What a second of the carrier is worth to it, beside the other slices.
    worth = np.log(weights / lone_flow_s(resources) + 1e-30)
    worth = (worth - np.median(worth[weights > 0] if weights.any() else worth)).clip(-6, 6)
    sizes = {provider.name: provider.flow_sizes for provider in network.scenario.providers}
    siblings = graph.ranks.sum(2).numpy()
    return np.c_[
        np.isfinite(fixed_s),
        np.log(limit_s / period_s).clip(-4, 8) / 3,
        np.log(lone_flow_s(resources) / limit_s).clip(-9, 2) / 3 + 1,
        np.minimum(fixed_s / limit_s, 1),
        worth / 2,
        np.log(network.max_flows) / 2 - 1,
        [sizes[slice_.provider] == "fixed" for slice_ in network.scenario.slices],
        resources.cells.claims["dedicated"],
        quotas.minimum[0] / 100,
        quotas.maximum[0] / 100,
        np.log(resources.cells.reported["mean"].sum(axis=1) + 0.01) / 3,
        siblings / (siblings + 1),
    ]


def _conditions(network: Network, task: QuotaTask) -> list[float]:
    """How the base stations differ from those of the defaults."""
    lacking = ("buffered_mbit", "oldest_delay_s", "neighbour_power")
    return [
        min(task.report_delay + task.action_delay, 3) / 2,
        network.scenario.radio.gnb == "srsran",
        "cqi" in task.exposed,
        *(name not in task.exposed for name in lacking),
    ]


class _Reports(NamedTuple):
    """In the order of `REPORT`. Volumes are in mean flows, and times in the slice's delay limit."""

    utilisation: Tensor
    served: Tensor
    throughput: Tensor
    users: Tensor
    buffered: Tensor
    age: Tensor
    backlogged: Tensor
    cqi: Tensor
    power: Tensor


class SliceFeatures(nn.Module):
    """From observations of reports, on one network. A report that is not exposed is guessed."""

    def __init__(self, network: Network, task: QuotaTask) -> None:
        super().__init__()
        resources = task.resources(network)
        rows, usual = task.report_scales(network, task.period_s)
        self.graph, self._rows = SliceGraph(resources.cells), rows.tolist()
        self.rows, size_mbit, limit_s = len(rows), network.flow_size_mbit, limits_s(resources)
        units = np.ones((task.report_height(network), len(limit_s)))
        units[[1, 2, 4, 5]] = size_mbit, size_mbit / limit_s, size_mbit, limit_s
        # A report with a usual size was observed as x / (x + that size).
        self.is_squashed = constant(usual.T[:, None, None] > 0)
        self.scales = constant((np.where(usual > 0, usual, 1) / units[rows]).T[:, None, None])
        self.facts = constant(_slice_facts(resources, task.period_s, self.graph)[:, None])
        self.conditions = constant(np.tile(_conditions(network, task), (len(limit_s), 1, 1)))
        rates = resources.rate_model.slices
        peak_mbps = curve_points("nr")[-1][1] * np.log(2) * rates["mbps_per_nat"]
        self.peak = constant((peak_mbps / rates["clear_rate_mbps"])[:, None, None])
        self.period = constant((task.period_s / limit_s)[:, None, None])
        self.lone_flow = constant((lone_flow_s(resources) / limit_s)[:, None, None])
        self.max_flows = constant(network.max_flows[:, None, None])
        self.mean_power = constant(resources.cells.reported["mean"][:, None])

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Shape (slices, states, `_FEATURES`), each column's power per user, crowding, waiting."""
        scaled = observations.reshape(len(observations), len(self.scales), -1, self.rows)
        scaled = scaled.transpose(0, 1).contiguous()
        raw = self.scales * scaled / (1 - self.is_squashed * scaled).clamp(min=1e-6)
        now, mean, graph = self._named(raw[:, :, 0]), self._named(raw[:, :, -1]), self.graph
        is_busy, flows = (now.buffered > 0).float(), now.users.round().clamp(min=1)
        power = (now.power / flows).transpose(1, 2)[..., None]
        used = torch.cat([now.utilisation, mean.utilisation, is_busy], 2)
        cell_used = graph.by_cell(used).clamp(max=1)
        # On the whole carrier, as a share of the rate with no interference.
        efficiency, usual_efficiency = (
            (report.served * self.lone_flow / self.period + 1e-6) / (report.utilisation + 2e-6)
            for report in (now, mean)
        )
        efficiency = torch.where(now.utilisation > 0, efficiency, usual_efficiency)
        slack = (1 - now.age).clamp(min=0) + 0.1 * self.period.clamp(max=1)
        left = now.buffered / flows
        at_present_pace = torch.where(now.throughput > 0, left / (now.throughput + 1e-6), 0)
        changing = [
            is_busy,
            (now.throughput > 0).float(),
            (now.age > 1).float(),
            now.age.clamp(max=3),
            now.users / self.max_flows,
            now.users.clamp(max=3) / 2,
            log_of(now.buffered, 0.05),
            left.clamp(max=2),
            log_of(slack, 0.05),
            log_of(now.throughput, 0.1),
            log_of(efficiency, 0.05),
            log_of(usual_efficiency, 0.05),
            log_of(at_present_pace / slack, 0.2),
            log_of(now.buffered * self.lone_flow / (efficiency + 0.01) / slack, 0.1),
            log_of(now.buffered * self.lone_flow / slack, 0.05),
            log_of(mean.users, 0.1),
            log_of(mean.buffered, 0.1),
            used[..., :2],
            gathered(cell_used, graph.home),
            graph.by_priority(used[..., ::2]),
            log_of(graph.from_neighbours(power, cell_used), 0.02),
            log_of(power.sum(1), 0.02),
        ]
        fixed = (own.expand(-1, len(observations), -1) for own in (self.facts, self.conditions))
        lately = log_of(mean.served / self.period, 0.1), log_of(mean.throughput, 0.1), now.cqi / 15
        before, after = (torch.cat(part, 2).clamp(-4, 4) for part in (changing, list(lately)))
        crowding = torch.maximum(mean.users, now.users / 2) / self.max_flows
        waiting = mean.users / (mean.served / self.period + _GRACE)
        return torch.cat([before, *fixed, after], 2), power, crowding, waiting

    def _named(self, raw: Tensor) -> _Reports:
        columns = {REPORT[row]: n for n, row in enumerate(self._rows) if row < len(REPORT)}
        exposed = {name: raw[..., column : column + 1] for name, column in columns.items()}
        zeros = torch.zeros_like(raw[..., :1])
        reports = _Reports(*(exposed.get(name, zeros) for name in REPORT))
        if "active_users" not in exposed:
            is_active = (raw.sum(2, keepdim=True) > 0).float()
            reports = reports._replace(users=exposed.get("backlogged_users", is_active))
        if "buffered_mbit" not in exposed:
            reports = reports._replace(buffered=reports.users / 2)
        if "cqi" in exposed and not exposed.keys() & {"prb_utilisation", "user_throughput_mbps"}:
            # An average CQI takes in the zeros of idle periods. Efficiency is nearly linear in it.
            cqi = (reports.cqi / reports.users.clamp(1e-3, 1.0)).clamp(1.0, 15.0)
            efficiency = torch.where(reports.cqi > 0, self.peak * (cqi - 0.8) / 14.2, 1.0)
            used = (reports.served * self.lone_flow / self.period / efficiency).clamp(max=1)
            pace = reports.served / self.period / (torch.maximum(reports.users, used) + 1e-6)
            reports = reports._replace(utilisation=used, throughput=pace)
        if "neighbour_power" in exposed:
            return reports._replace(power=raw[..., columns["neighbour_power"] :])
        return reports._replace(power=self.mean_power * reports.users)


class SliceActor(nn.Module):
    """Gives a logit for each level of a slice's minimum and of its maximum."""

    # A cell keeps its own ratios while a slice's mean users exceed this share of its `max_flows`,
    # or its present users twice that. Training sets both guards.
    crowded: Tensor
    # The logits of a slice's caps fall by this, times the share of its limit that its users would
    # wait at the pace that it lately had.
    restraint: Tensor
    # If 1, a level that equals a slice's own ratio has the logit of that one.
    merges: Tensor

    def __init__(self, width: int, rounds: int) -> None:
        super().__init__()
        first = InputLayer(_FEATURES, width)
        self.embed = nn.Sequential(first, nn.ReLU(), nn.Linear(width, width))
        self.rounds = nn.ModuleList(_Round(width) for _ in range(rounds))
        self.head = nn.Linear(width, 2 * LEVELS)
        with torch.no_grad():
            # A condition that training never meets must not sway it later.
            first.weight[:, 32 + FACTS :] = 0
            self.head.weight *= 0.05
            self.head.bias.zero_()[::LEVELS] = _FIRST_PREFERENCE
        for name, value in _NO_GUARDS.items():
            self.register_buffer(name, torch.tensor(value))

    def _load_from_state_dict(self, stored: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name, value in _NO_GUARDS.items():
            stored.setdefault(prefix + name, torch.tensor(value))
        super()._load_from_state_dict(stored, prefix, *rest)

    def forward(self, seen: Tensor, power: Tensor, graph: SliceGraph) -> Tensor:
        """Shape (slices, states, 2, `LEVELS`)."""
        weights = power / (power + power.new_tensor(_HALF_POWERS))
        nodes = self.embed(seen)
        for layer in self.rounds:
            nodes = layer(nodes, weights, graph)
        return self.head(nodes).unflatten(2, (2, LEVELS))


class _Round(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.price = nn.Linear(width, 2 * len(_HALF_POWERS))
        self.own = nn.Linear(width, width)
        self.cell = nn.Linear(width + 2 * len(_HALF_POWERS), width, bias=False)
        self.update = nn.Linear(width, width)

    def forward(self, nodes: Tensor, weights: Tensor, graph: SliceGraph) -> Tensor:
        active = nodes.relu()
        prices = (3 * self.price(active)).clamp(max=_MOST_LOG_PRICE).exp()
        for_neighbours, for_siblings = prices.chunk(2, 2)
        sums = graph.from_listeners(weights, for_neighbours), graph.by_cell(for_siblings)
        mean = graph.by_cell(active) / graph.is_member.sum(1).clamp(min=1)
        cells = self.cell(torch.cat([mean, (torch.cat(sums, 2) + _LEAST_PRICE).log() / 3], 2))
        return nodes + self.update((self.own(active) + gathered(cells, graph.home)).relu())


class Levels(nn.Module):
    """From the chosen levels to an action that the task takes as it is, with nothing to mend."""

    def __init__(self, network: Network, task: QuotaTask) -> None:
        super().__init__()
        resources, self._step = task.resources(network), float(task.ratio_step)
        quotas, self.graph = resources.own_decision(), SliceGraph(resources.cells)
        each_slice = np.ones(network.num_slices)
        others = np.outer(_MINIMUMS, each_slice), np.outer(_MAXIMUMS, each_slice)
        levels = Quotas(*map(np.vstack, zip(quotas, others, strict=True)))
        percent = np.transpose(requested(levels.actions(), self._step), (2, 0, 1))
        self.percent = constant(percent[:, None])
        self.dedicated = constant(100 * resources.cells.claims["dedicated"][:, None, None])

    def asked(self, choices: Tensor) -> Tensor:
        """In percent, shape (slices, states, 2)."""
        percent = self.percent.expand(-1, choices.shape[1], -1, -1)
        return percent.gather(3, choices[..., None])[..., 0]

    def forward(self, choices: Tensor) -> Tensor:
        least, most = self.asked(choices).chunk(2, 2)
        least = torch.minimum(least, most)
        excess = (least - self.dedicated).clamp(min=0)
        wanted = gathered(self.graph.by_cell(excess), self.graph.home)
        taken = gathered(self.graph.by_cell(self.dedicated), self.graph.home)
        scaled = self.dedicated + excess * (100 - taken) / wanted.clamp(min=1e-6)
        rounded_down = (scaled / self._step + 1e-4).floor() * self._step
        least = torch.where(wanted > 100 - taken, rounded_down, least)
        return torch.cat([least, most], 2).transpose(0, 1).flatten(1) / 50 - 1


class BoundActor(nn.Module):
    """A `SliceActor` on one network, from observations to its most preferred action."""

    def __init__(self, actor: SliceActor, network: Network, task: QuotaTask) -> None:
        super().__init__()
        self.actor = actor
        self.features, self.levels = SliceFeatures(network, task), Levels(network, task)
        change = self.levels.percent - self.levels.percent[..., :1]
        self.is_own, self._is_cap = change == 0, (change < 0) * constant([[0], [1]])

    def logits(self, observations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """And by slice and state, whether its cell may leave its own ratios, and its waiting."""
        (seen, power, crowding, waiting), graph = self.features(observations), self.features.graph
        crowded = gathered(graph.by_cell((crowding > self.actor.crowded).float()), graph.home)
        logits, is_merged = self.actor(seen, power, graph), self.is_own * self.actor.merges > 0
        return torch.where(is_merged, logits[..., :1], logits), crowded == 0, waiting

    def forward(self, observations: Tensor) -> Tensor:
        logits, is_free, waiting = self.logits(observations)
        logits = logits - self.actor.restraint * waiting[..., None] * self._is_cap
        return self.levels(logits.argmax(3) * is_free.long())
