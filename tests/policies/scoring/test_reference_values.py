"""The values here come from a separate implementation of the model."""

from functools import partial

import pytest

from analytic import ResultWarning, load_scenario
from policies import evaluate

SOLVED, RANDOM, TIES = 2e-3, 1e-2, 2e-2
LIGHT, HEAVY, CONGESTED = ("paper-single", 3), ("paper-single", 4), ("congested", 6)
long_case = partial(pytest.param, marks=pytest.mark.references)
release_case = partial(pytest.param, marks=pytest.mark.release)


@pytest.mark.parametrize(
    ("setting", "policy", "method", "idle", "cost", "delay_s", "tolerance"),
    [
        release_case(LIGHT, "random", "simulation", False, 1.566, 1.993, RANDOM),
        release_case(HEAVY, "random", "simulation", False, 2.087, 2.696, RANDOM),
        (CONGESTED, "random", "simulation", False, 6.74, 3.359, RANDOM),
        (LIGHT, "random", "exact", False, 1.566, 1.993, RANDOM),
        (HEAVY, "random", "exact", False, 2.087, 2.696, RANDOM),
        (CONGESTED, "random", "exact", False, 6.74, 3.359, RANDOM),
        (LIGHT, "random", "algorithm1", False, 1.5333, 1.9511, SOLVED),
        (HEAVY, "random", "algorithm1", False, 1.9727, 2.5377, SOLVED),
        (CONGESTED, "random", "algorithm1", False, None, 3.7949, SOLVED),
        (LIGHT, "lt", "exact", False, 1.2272, 1.5616, SOLVED),
        (HEAVY, "lt", "exact", False, 1.8180, 2.3425, SOLVED),
        (CONGESTED, "lt", "exact", False, 4.602, 2.186, SOLVED),
        (LIGHT, "lt", "algorithm1", False, 1.0621, 1.3514, TIES),
        (LIGHT, "exhaustive", "exact", False, 1.2272, None, SOLVED),
        (CONGESTED, "exhaustive", "exact", False, 2.2667, 1.0205, SOLVED),
        (LIGHT, "max-weight", "exact", False, 1.2276, None, SOLVED),
        (CONGESTED, "max-weight", "exact", False, 2.2571, None, SOLVED),
        release_case(LIGHT, "max-weight", "exact", True, 1.2398, None, SOLVED),
        (CONGESTED, "max-weight", "exact", True, 1.0678, None, SOLVED),
        (LIGHT, "optimal", "exact", False, 1.2271, None, SOLVED),
        (HEAVY, "optimal", "exact", False, 1.8178, None, SOLVED),
        (CONGESTED, "optimal", "exact", False, 2.2571, 1.0160, SOLVED),
        release_case(LIGHT, "optimal", "exact", True, 1.2267, None, SOLVED),
        (HEAVY, "optimal", "exact", True, 1.7552, None, SOLVED),
        (CONGESTED, "optimal", "exact", True, 1.0674, 0.4733, SOLVED),
    ],
)
def test_three_cell_scores_match(setting, policy, method, idle, cost, delay_s, tolerance):
    scenario = load_scenario(setting[0], loads={"sp1": setting[1]})
    (score,) = evaluate(scenario, policy, method=method, idle=idle, flows=1_000_000)
    assert (score.method, score.converged) == (method, True)
    assert cost is None or score.isolation_cost == pytest.approx(cost, rel=tolerance)
    assert delay_s is None or score.network.delay_s == pytest.approx(delay_s, rel=tolerance)


def test_algorithm_1_warns_when_it_falls_below_zero_interference():
    with pytest.warns(ResultWarning, match="below the zero-interference bound"):
        (score,) = evaluate("congested", "lt", method="algorithm1")
    assert [score.isolation_cost, score.network.delay_s] == pytest.approx(
        [0.8958, 0.3972], rel=TIES
    )
    assert 0 < score.residual < 1


@pytest.mark.parametrize(
    ("policy", "method", "cost", "delays_s", "tolerance"),
    [
        ("random", "simulation", 1.308, [0.675, 0.668, 2.800, 2.789], RANDOM),
        release_case("lt", "exact", 1.139, [0.571, 0.578, 2.482, 2.428], SOLVED),
        long_case("exhaustive", "exact", 1.1265, [0.558, 0.570, 2.446, 2.443], SOLVED),
        long_case("optimal", "exact", 1.1254, [0.561, 0.571, 2.427, 2.439], SOLVED),
    ],
)
def test_paper_multi_scores_match(policy, method, cost, delays_s, tolerance):
    (score,) = evaluate("paper-multi", policy, method=method, flows=1_000_000)
    assert list(score.tenants) == ["sp1/mvno1", "sp1/mvno2", "sp2/mvno1", "sp2/mvno2"]
    assert score.isolation_cost == pytest.approx(cost, rel=tolerance)
    assert [kpis.delay_s for kpis in score.tenants.values()] == pytest.approx(
        delays_s, rel=tolerance
    )
    if policy == "optimal":
        assert score.isolation_cost == pytest.approx(score.gap.lower_bound, rel=1e-4)
