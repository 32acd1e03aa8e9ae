"""The event task's graph neural networks, whose nodes are channels.

`network="graph"` is the `OverlapActor` under PPO or A2C, and the `MessagePassingActor` under
graph-pg. `network="mean-field"` is the `MeanFieldActor`.
"""
