"""Score a freshly trained agent beside the baselines."""

import warnings
from dataclasses import replace

from analytic.core.errors import ResultWarning
from analytic.network.network import Network
from policies.jobs import Progress
from policies.loading import PolicySource
from policies.resolving import resolve
from policies.scoring.methods import Settings
from policies.scoring.scoring import score_all, sweep_all
from policies.training.settings import config_for, scoring_keywords
from policies.training.training_run import TrainingRun
from ranslice_gym.settings import Isolation, silent
from ranslice_gym.sim.monte_carlo import DEFAULT_FLOWS
from ranslice_gym.traffic.options import at_constant_load

# The sweeps share at most this much simulated work, in flows times channels, for each policy.
_SWEEP_WORK = 4_500_000
_FEWEST_SWEEP_FLOWS = 10_000
# The same for the scores at the scenario's own loads.
_SCORING_WORK, _FEWEST_FLOWS = 12_000_000, 30_000
_MOST_CHANNELS_FOR_FULL_SWEEPS, _FEWEST_POINTS = 100, 3


def score_run(
    run: TrainingRun, progress: Progress = silent, flows: int | None = None
) -> TrainingRun:
    """The run with the scores of the baselines and the agent, found with seed 0."""
    network, config = run.network, config_for(run.network, run.settings)
    keywords, channels = scoring_keywords(config), network.num_channels
    policies: list[PolicySource] = [*config.baselines(), run.agent]
    usual = min(DEFAULT_FLOWS, max(_SCORING_WORK // channels, _FEWEST_FLOWS))
    settings = Settings(flows=flows, budget=usual)
    call = resolve(network, policies, keywords, 0)
    run = replace(run, scores=score_all(call, settings, None, progress))
    share = run.scores[-1].sla_violations
    if config.constraint and share and share.value > (limit := config.constraint.max_violations):
        message = (
            f"The agent has {100 * share.value:.3g}% SLA violations, over the limit of "
            f"{100 * limit:g}%. Give it more steps, or see whether any baseline keeps that limit."
        )
        warnings.warn(message, ResultWarning, stacklevel=3)
    if not config.has_sweeps:
        return run
    constant = {name: value for name, value in keywords.items() if name in Isolation.declared}
    call = resolve(Network(at_constant_load(network.scenario)), policies, constant, 0)
    each = _SWEEP_WORK // (channels * len(network.scenario.providers))
    settings = replace(settings, budget=min(DEFAULT_FLOWS, max(each, _FEWEST_SWEEP_FLOWS)))
    points = _FEWEST_POINTS if channels > _MOST_CHANNELS_FOR_FULL_SWEEPS else Isolation.points
    return replace(run, isolation=sweep_all(call, settings, points, None, progress))
