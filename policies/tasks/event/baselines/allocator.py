"""What the event task's baselines share."""

from abc import abstractmethod

from analytic.core.arrays import FloatArray
from policies.policy import Policy
from ranslice_gym.sim.snapshot import Snapshot


class Allocator(Policy):
    """It can also step another task's environment, as it is scored there."""

    @abstractmethod
    def allocate(self, snapshot: Snapshot) -> FloatArray:
        """`act`, in the event task."""

    def act(self, snapshot: Snapshot) -> FloatArray:
        if snapshot.task:
            return self.for_task(snapshot.network, snapshot.task).act(snapshot)
        return self.allocate(snapshot)
