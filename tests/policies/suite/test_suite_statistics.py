"""The suite's statistics, against scipy, known distributions and rliable."""

import numpy as np
import pytest
from scipy import stats

from policies.suite import entries as statistics

GENERATOR = np.random.default_rng(0)
OURS, THEIRS = (GENERATOR.normal(np.arange(7)[:, None] * 10, 15, (7, n)).round() for n in (5, 3))


def test_the_figures_are_scipys():
    assert statistics.overall(OURS).value == pytest.approx(stats.trim_mean(OURS, 0.25, axis=None))
    wins = stats.mannwhitneyu(OURS, THEIRS, axis=1).statistic.mean() / 15
    assert statistics.chance_of_improvement(OURS, THEIRS).value == pytest.approx(wins)


@pytest.mark.parametrize(("tasks", "seeds"), [(1, 5), (3, 3), (11, 5)])
def test_the_interval_holds_the_true_score_with_few_seeds(monkeypatch, tasks, seeds):
    monkeypatch.setattr(statistics, "_RESAMPLES", 400)
    monkeypatch.setattr(statistics, "_PARTS", 1)
    generator, means = np.random.default_rng(1), np.linspace(20, 90, tasks)[:, None]
    truth = stats.trim_mean(generator.normal(means, 15, (tasks, 50_000)), 0.25, axis=None)
    found = [statistics.overall(generator.normal(means, 15, (tasks, seeds))) for _ in range(400)]
    assert 0.92 < np.mean([own.low < truth < own.high for own in found]) < 0.995


@pytest.mark.ecosystem
@pytest.mark.filterwarnings("ignore")
def test_rliable_agrees():
    from rliable import library, metrics

    def interval(scores, function):
        return library.get_interval_estimates({"": scores}, function, reps=2_000)

    found = statistics.overall(OURS)
    value, ends = interval(OURS.T, lambda own: np.array([metrics.aggregate_iqm(own)]))
    assert found.value == pytest.approx(value[""][0])
    plain = statistics.bootstrap(statistics.interquartile_mean, OURS)
    assert plain == pytest.approx(ends[""][:, 0], abs=0.1 * np.ptp(plain))
    assert found.low < plain[0] < plain[1] < found.high
    chance = statistics.chance_of_improvement(OURS, THEIRS).value
    assert chance == pytest.approx(metrics.probability_of_improvement(OURS.T, THEIRS.T))
    thresholds = np.arange(-20.0, 100, 10)
    profile = library.score_distributions(OURS.T, thresholds)
    assert statistics.shares_above(OURS, thresholds) == pytest.approx(profile)
