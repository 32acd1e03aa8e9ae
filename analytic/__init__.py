"""The queueing model of interference-coupled slices: scenarios, rates, solvers and KPIs."""

from analytic.core.errors import InputError, MethodError, ResultWarning, ScenarioError
from analytic.network.layouts.sites import hexagonal_scenario, standard_scenario, town_scenario
from analytic.network.network import Network
from analytic.network.scenario.loading import built_in_scenarios, load_scenario, save_scenario
from analytic.network.scenario.schema import Area, Cell, HotSpot, Origin, Provider, Radio, Slice
from analytic.network.scenario.validation import Scenario
from analytic.queueing.isolation import IsolationFigures, IsolationKpis
from analytic.queueing.kpis import Figures, Kpis
from analytic.queueing.summary import describe_scenario
from analytic.site_lists.importing import SiteImport, import_sites

__all__ = [
    "Area",
    "Cell",
    "Figures",
    "HotSpot",
    "InputError",
    "IsolationFigures",
    "IsolationKpis",
    "Kpis",
    "MethodError",
    "Network",
    "Origin",
    "Provider",
    "Radio",
    "ResultWarning",
    "Scenario",
    "ScenarioError",
    "SiteImport",
    "Slice",
    "built_in_scenarios",
    "describe_scenario",
    "hexagonal_scenario",
    "import_sites",
    "load_scenario",
    "save_scenario",
    "standard_scenario",
    "town_scenario",
]
