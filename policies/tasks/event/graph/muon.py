"""Muon: momentum whose update is made orthogonal, for many small matrices of one shape."""

from collections.abc import Iterable
from typing import Any

import torch

# Of the polynomial that drives singular values towards 1 (Jordan et al., 2024).
_COEFFICIENTS, _ITERATIONS = (3.4445, -4.775, 2.0315), 5
_MOMENTUM = 0.95


class StackedMuon(torch.optim.Optimizer):
    """`torch.optim.Muon` takes the matrices one by one, which would cost more than the gradient."""

    def __init__(self, matrices: Iterable[torch.Tensor], lr: float) -> None:
        super().__init__(matrices, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        matrices = group["params"]
        gradients = torch.stack([matrix.grad for matrix in matrices])
        momentum = self.state[matrices[0]].setdefault("momentum", torch.zeros_like(gradients))
        updates = gradients.lerp(momentum.lerp_(gradients, 1 - _MOMENTUM), _MOMENTUM)
        updates /= updates.norm(dim=(1, 2), keepdim=True) + 1e-20
        linear, cubic, quintic = _COEFFICIENTS
        for _ in range(_ITERATIONS):
            gram = updates @ updates.mT
            updates = linear * updates + (cubic * gram + quintic * gram @ gram) @ updates
        for matrix, update in zip(matrices, updates, strict=True):
            matrix.sub_(update, alpha=group["lr"])
