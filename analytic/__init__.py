"""The queueing model of interference-coupled slices: scenarios, rates, solvers and KPIs."""

from analytic.errors import InputError, MethodError, ResultWarning, ScenarioError
from analytic.grids import hexagonal_scenario
from analytic.isolation import IsolationKpis
from analytic.kpis import Kpis
from analytic.network import Network
from analytic.scenario import Scenario
from analytic.scenario_files import built_in_scenarios, load_scenario

__all__ = [
    "InputError",
    "IsolationKpis",
    "Kpis",
    "MethodError",
    "Network",
    "ResultWarning",
    "Scenario",
    "ScenarioError",
    "built_in_scenarios",
    "hexagonal_scenario",
    "load_scenario",
]
