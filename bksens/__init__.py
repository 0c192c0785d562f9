"""How much hidden confounding would overturn a Baron-Kenny mediation result."""

from bksens._version import __version__
from bksens.errors import (
    BksensError,
    BksensWarning,
    DataWarning,
    InferenceWarning,
    UnboundedWarning,
)

__all__ = [
    "BksensError",
    "BksensWarning",
    "DataWarning",
    "InferenceWarning",
    "UnboundedWarning",
    "__version__",
]
