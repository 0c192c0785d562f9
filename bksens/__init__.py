"""How much hidden confounding would overturn a Baron-Kenny mediation result."""

from bksens import datasets
from bksens._version import __version__
from bksens.errors import (
    BksensError,
    BksensWarning,
    DataWarning,
    InferenceWarning,
    UnboundedWarning,
)
from bksens.files import read_table
from bksens.linear import LinearOVB, LinearOVBResults, partial_r
from bksens.model import BaronKenny
from bksens.results import MediationResults
from bksens.results.comparison import compare

__all__ = [
    "BaronKenny",
    "BksensError",
    "BksensWarning",
    "DataWarning",
    "InferenceWarning",
    "LinearOVB",
    "LinearOVBResults",
    "MediationResults",
    "UnboundedWarning",
    "__version__",
    "compare",
    "datasets",
    "partial_r",
    "read_table",
]
