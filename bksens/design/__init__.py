"""A table and formulas -> a System and its matrix."""

from bksens.design.binding import capture_environment
from bksens.design.build import (
    blocks,
    from_arrays,
    from_covariance,
    from_formula,
    regroup,
)

__all__ = [
    "blocks",
    "capture_environment",
    "from_arrays",
    "from_covariance",
    "from_formula",
    "regroup",
]
