"""Every task's toolkit, by the task's name."""

from policies.control.baselines import BestOrder
from policies.control.toolkit import ControlToolkit
from policies.event.toolkit import EventToolkit
from policies.quota.toolkit import QuotaToolkit
from policies.toolkit.base import Toolkit

TOOLKITS: dict[str, Toolkit] = {
    toolkit.task_type.name: toolkit
    for toolkit in (EventToolkit(), ControlToolkit(), QuotaToolkit())
}
DEFAULT_TOOLKIT = TOOLKITS["event"]
# The control task's search finds it, and the event task's code comes before that.
EventToolkit.baselines["best-static"] = lambda seed: BestOrder()
