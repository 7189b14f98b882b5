"""PCA for the worst batch: StablePCA for Scanpy and AnnData."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import datasets, pl, pp, tl
    from .core import Result, solve
    from .estimator import StablePCA
    from .reading.samples import read_samples

__version__ = "0.1.0"
__all__ = ["Result", "StablePCA", "datasets", "pl", "pp", "read_samples", "solve", "tl"]

# Everything loads on first use, so that `import stablepca` and `stablepca --help` are instant.
_HOMES = {
    "Result": ".core",
    "solve": ".core",
    "StablePCA": ".estimator",
    "read_samples": ".reading.samples",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name], __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
