"""A policy of one's own, scored against the LT. The command can score it too:

ranslice evaluate congested --policy lt --policy examples/own_policy.py:Packing
"""

import numpy as np

import policies


class Packing(policies.Policy):
    """Each of three cells has a first channel of its own. Further flows share the highest."""

    def act(self, snapshot):
        preference = np.tile(np.linspace(0, 0.5, 5), (3, 1))
        np.fill_diagonal(preference, 1)
        return np.tile(preference.ravel(), (len(snapshot.flows), 1))


if __name__ == "__main__":
    for score in policies.evaluate("congested", ["lt", Packing]):
        print(f"{score.policy}: isolation cost {score.isolation_cost:.3f} ({score.method})")
