"""The event task's episode files."""

import numpy as np

from analytic.allocation.scores import scores_for
from analytic.core.arrays import FloatArray, IntArray
from policies.tasks.recording import Recorder
from ranslice_gym.sim.state import ARRIVAL, COMPLETION

# d3rlpy takes actions that are all whole numbers for discrete ones, and a policy that is squashed
# by tanh gives 1 no finite likelihood.
_EDGE = np.float32(1 - 2**-16)


class EventRecorder(Recorder):
    def note_step(self, before: IntArray) -> None:
        state, clock = self._engine.state, self._engine.state.clocks[0]
        index, now_s = int(clock.event_slice), float(clock.now_s)
        if clock.event == ARRIVAL:
            queue, is_blocked = state.queues[0, index], state.flows[0, index] == before[index]
            self.arrived(now_s, index, queue.drawn - 1, float(queue.last_size_mbit), is_blocked)
        elif clock.event == COMPLETION:
            self.ended(now_s, index, state.slots[0, clock.event_channel].number)

    def actions(self, scores: FloatArray, flows: IntArray) -> dict[str, np.ndarray]:
        """Strictly inside the action space, they switch on the same channels as the scores."""
        actions, task = scores.clip(-_EDGE, _EDGE), self._engine.options.task
        active, chosen = (task.decisions(self._network, flows, own) for own in (scores, actions))
        # Clipping can make ties, and of all whole numbers it leaves only zero.
        replaced = (chosen != active).any(axis=1) | (not actions.any())
        actions[replaced] = scores_for(active[replaced]) * _EDGE
        return {"actions": actions, "active": active}
