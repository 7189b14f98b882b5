"""The optimisation, on arrays only. Internal, but for `solve` and `Result`."""

from .api import solve
from .result import Result

__all__ = ["Result", "solve"]
