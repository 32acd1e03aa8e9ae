"""Arrays that a torch module reads, but neither learns nor saves."""

from typing import Any

import numpy as np
import torch
from torch import nn


def constant(module: nn.Module, name: str, values: Any, dtype: Any = np.float32) -> None:
    module.register_buffer(name, torch.from_numpy(np.array(values, dtype)), persistent=False)
