"""What each slice will still cost: by the flows that it has, and by those to come."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import inlined, kernel
from analytic.network.radio.rate_model import RateModel
from analytic.quota.carriers import Cells
from policies.agents.quota import (
    CONDITIONS,
    FACTS,
    InputLayer,
    SliceFeatures,
    gathered,
    limits_s,
    log_of,
    lone_flow_s,
)
from ranslice_gym.periodic.dynamics import SubEnv
from ranslice_gym.periodic.task import PeriodicEngine
from ranslice_gym.quota.dynamics import QuotaPeriods, add_background, rate_flow, slots_of
from ranslice_gym.sim.flows import allowed_s, fill_load_factors
from ranslice_gym.sim.state import State

# The columns of a flow's row. `_SLACK` is the time until the flow is late.
_REMAINING, _AGE, _SLACK = range(3)
# Its rate on the whole carrier while other cells are silent, send what their limits need, or send
# all that they have. None depends on the last action, which a critic would mistake for a cause.
_CLEAR_RATE, _FAIR_RATE, _LOADED_RATE = range(3, 6)
# A cell's backlog counts in full once it lasts this many periods.
_LASTING_PERIODS = 2.0
_SLICE_FEATURES, _FLOW_FEATURES, _WIDTH = 24 + FACTS + CONDITIONS + 1, 12, 48
# Few flows are late, so an untrained critic expects about one in fifty.
_FIRST_LOGIT = -4.0


def _flow_rows(engine: PeriodicEngine) -> FloatArray:
    """Sub-environment by sub-environment and slice by slice, as many rows as `state.flows` says."""
    simulator = engine.simulator
    rows = np.empty((engine.state.flows.sum(), _LOADED_RATE + 1), np.float32)
    _fill(simulator.rate_model, simulator.resources.cells, engine.state, simulator.periods, rows)
    return rows


@kernel
def _fill(
    rate_model: RateModel, cells: Cells, state: State, periods: QuotaPeriods, rows: FloatArray
) -> None:
    """It overwrites only what the next period begins by filling."""
    first = 0
    for env in range(len(state.flows)):
        sub = SubEnv(rate_model, cells, state, periods, env)
        utilisation, background = periods.utilisation[env], periods.background[env]
        for column in range(_CLEAR_RATE, _LOADED_RATE + 1):
            for cell in range(len(utilisation)):
                utilisation[cell] = 0
            if column > _CLEAR_RATE:
                _add_backlogs(
                    cells, state.flows[env], rows[first:], column, periods.period_s, utilisation
                )
            for users in range(len(background)):
                background[users] = 0
            for cell in range(len(utilisation)):
                utilisation[cell] = min(utilisation[cell], 1.0)
                if utilisation[cell]:
                    add_background(background, cells.background[cell], utilisation[cell])
            end = first
            for index in range(state.flows.shape[1]):
                for slot in slots_of(state, env, index):
                    rate_flow(sub, index, slot, state.non_markovian)
                    row, flow = rows[end], state.slots[env, slot]
                    row[column] = periods.links[env, slot].rate_mbps
                    row[_REMAINING] = max(flow.remaining_mbit, 0.0)
                    age_s = state.clocks[env].now_s - flow.arrived_s
                    row[_AGE] = age_s
                    row[_SLACK] = allowed_s(state.queues[env, index], flow) - age_s
                    end += 1
        first = end


@inlined
def _add_backlogs(
    cells: Cells,
    flows: IntArray,
    rows: FloatArray,
    column: int,
    period_s: float,
    utilisation: FloatArray,
) -> None:
    """What each cell must send, at the rates of the column before."""
    end = 0
    for index in range(len(flows)):
        for _ in range(flows[index]):
            row, span_s = rows[end], _LASTING_PERIODS * period_s
            if column == _FAIR_RATE and row[_SLACK] > 0:
                span_s = max(span_s, row[_SLACK] / 2)
            rate_mbps = max(row[column - 1], 1e-6)
            utilisation[cells.claims[index].cell] += row[_REMAINING] / rate_mbps / span_s
            end += 1


class TrueState(NamedTuple):
    """A batch of states. Only the flows that can still turn late have a row.

    Attributes:
        slices: Features, shape (slices, states, features).
        owners: Each flow's place among those slices and states.
        is_new, is_due: It came in the last period; it turns late in the next unless it ends.
        overdue: The share of each slice's buffer that late flows take, shape (slices, states).
    """

    slices: Tensor
    flows: Tensor
    owners: Tensor
    is_new: Tensor
    is_due: Tensor
    overdue: Tensor

    def by_slice(self, by_flow: Tensor) -> Tensor:
        shape = self.slices.shape[:2]
        return torch.zeros(shape.numel()).index_add(0, self.owners, by_flow.float()).view(shape)


class Critic(nn.Module):
    """Risks span decades, so both heads give logarithms."""

    def __init__(self) -> None:
        super().__init__()
        self.context = InputLayer(_SLICE_FEATURES, _WIDTH)
        self.flow = nn.Linear(_FLOW_FEATURES, _WIDTH, bias=False)
        self.risk = _head(_WIDTH)
        self.future = nn.Sequential(InputLayer(_SLICE_FEATURES, _WIDTH // 2), _head(_WIDTH // 2))

    def forward(self, state: TrueState) -> tuple[Tensor, Tensor]:
        """The logit that each flow turns late, and the log of each slice's mean cost to come."""
        context = self.context(state.slices.flatten(0, 1)[state.owners])
        risk, future = self.risk(context + self.flow(state.flows)), self.future(state.slices)
        return 3 * risk[:, 0] + _FIRST_LOGIT, future[..., 0].clamp(max=12) + _FIRST_LOGIT


def _head(width: int) -> nn.Module:
    return nn.Sequential(nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 1))


class TrueStates:
    """Reads them from the engines of one network."""

    def __init__(self, engine: PeriodicEngine, features: SliceFeatures, discount: float) -> None:
        task = engine.options.task
        resources, period_s = task.resources(engine.network), task.period_s
        self._period_s, self._features, self._discount = period_s, features, discount
        self._lone_flow_s = torch.tensor(lone_flow_s(resources), dtype=torch.float32)
        self._limit_s = torch.tensor(limits_s(resources), dtype=torch.float32)
        self._size_mbit = torch.tensor(resources.network.flow_size_mbit, dtype=torch.float32)

    def __call__(self, engine: PeriodicEngine) -> TrueState:
        counts, period_s = engine.state.flows, self._period_s
        (states, slices), rows = counts.shape, torch.from_numpy(_flow_rows(engine))
        places = torch.from_numpy(np.arange(counts.size).repeat(counts.ravel()))
        index = places % slices
        owners = index * states + places // slices
        remaining, age_s, slack_s = rows[:, :_CLEAR_RATE].split(1, 1)
        rates_mbps = rows[:, _CLEAR_RATE:].clamp(min=1e-6)
        work_s, is_open = remaining / rates_mbps, (slack_s >= 0) & (slack_s < np.inf)
        need = torch.where(is_open, work_s / (slack_s + 0.01 * period_s), 0)
        by_flow = torch.cat([work_s[:, 1:], need[:, 2:].clamp(max=1), slack_s < 0], 1)
        sums = torch.zeros(counts.size, 4).index_add(0, owners, by_flow).view(slices, states, 4)
        mean_size = self._size_mbit[index, None]
        flows = [
            log_of(need, 0.05),
            need.clamp(max=1.5),
            log_of(slack_s / self._limit_s[index, None], 0.05),
            log_of(slack_s / period_s, 0.1) / 2,
            log_of(remaining / mean_size, 0.05),
            log_of(rates_mbps * self._lone_flow_s[index, None] / mean_size, 0.05),
        ]
        kept = is_open[:, 0]
        return TrueState(
            self._of_slices(engine, sums),
            torch.cat(flows, 1)[kept].clamp(-4, 4),
            owners[kept],
            age_s[kept, 0] < period_s,
            slack_s[kept, 0] < period_s,
            sums[..., 3] / self._features.max_flows[..., 0],
        )

    def _of_slices(self, engine: PeriodicEngine, sums: Tensor) -> Tensor:
        features, graph = self._features, self._features.graph
        factors = np.empty(engine.state.flows.shape)
        fill_load_factors(engine.state, 0, factors)
        counts, arrival_rate = (
            torch.tensor(array.T[..., None], dtype=torch.float32)
            for array in (engine.state.flows, factors * engine.state.queues["arrival_rate"])
        )
        lone_flow_s, limit_s = self._lone_flow_s[:, None, None], self._limit_s[:, None, None]
        offered, work_s = arrival_rate * lone_flow_s, sums[..., 1:2]
        shared = torch.cat([counts, work_s, offered], 2)
        siblings = graph.by_priority(shared).unflatten(2, (3, 3))
        cells = graph.by_cell(shared)
        lasting = cells[..., 1:2] / (cells[..., 1:2] + 10 * self._period_s)
        power = features.mean_power.transpose(1, 2)[..., None]
        around = graph.from_neighbours(power, torch.cat([lasting, cells[..., 2:]], 2))
        changing = [
            counts / features.max_flows,
            (counts >= features.max_flows).float(),
            counts.clamp(max=4) / 2,
            torch.log1p(counts),
            log_of(sums[..., :2] / limit_s, 0.03),
            torch.log1p(sums[..., :2] / lone_flow_s) / 2,
            torch.log1p(sums[..., 2:]),
            log_of(offered, 0.03),
            torch.log1p(siblings[..., 0]),
            log_of(siblings[..., 1] / limit_s, 0.1),
            log_of(siblings[..., 2], 0.1),
            log_of(around, 0.02),
            gathered(lasting, graph.home),
            log_of(graph.from_listeners(power, offered), 0.02)[graph.home],
        ]
        states = counts.shape[1]
        fixed = (part.expand(-1, states, -1) for part in (features.facts, features.conditions))
        discount = torch.full_like(counts, 5 * (1 - self._discount))
        return torch.cat([torch.cat(changing, 2).clamp(-4, 4), *fixed, discount], 2)
