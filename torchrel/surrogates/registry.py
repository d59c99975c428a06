"""The built-in surrogates, by the names that configs and saved models use."""

from typing import Any

from torchrel.surrogates.base import Surrogate
from torchrel.surrogates.embedding import Embedding
from torchrel.surrogates.kriging import Kriging, PCKriging
from torchrel.surrogates.pce import PCE

SURROGATES: dict[str, type[Surrogate]] = {"kriging": Kriging, "pc_kriging": PCKriging, "pce": PCE, "sse": Embedding}
# The options with which each removes noise, unless it is told otherwise.
NOISY: dict[str, dict[str, Any]] = {"kriging": {"noise": True, "trend": "linear"}, "pc_kriging": {"noise": True}}
