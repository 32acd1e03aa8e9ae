"""Every task's toolkit, by the task's name."""

from policies.control.toolkit import ControlToolkit
from policies.event.toolkit import EventToolkit
from policies.quota.toolkit import QuotaToolkit
from policies.toolkit.base import Toolkit

TOOLKITS: dict[str, Toolkit] = {
    toolkit.task_type.name: toolkit
    for toolkit in (EventToolkit(), ControlToolkit(), QuotaToolkit())
}
DEFAULT_TOOLKIT = TOOLKITS["event"]
