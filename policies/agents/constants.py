"""Arrays that a torch module reads, but neither learns nor saves."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn


def constant(module: nn.Module, name: str, values: ArrayLike, dtype: type = np.float32) -> None:
    module.register_buffer(name, torch.from_numpy(np.array(values, dtype)), persistent=False)
