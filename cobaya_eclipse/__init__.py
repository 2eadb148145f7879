"""QML power spectra and likelihoods of masked CMB maps, for Cobaya.

The names in `__all__` are the public interface. The modules behind them are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import EclipseError

__version__ = "0.3.3"
__all__ = [
    "ClLikelihood",
    "EclipseError",
    "RLikelihood",
    "TensorTemplates",
    "estimate",
    "nulls",
    "plan",
    "prepare",
    "simulate",
    "validate",
]

if TYPE_CHECKING:
    from .commands.estimate import estimate
    from .commands.nulls import nulls
    from .commands.plan import plan
    from .commands.prepare import prepare
    from .commands.simulate import simulate
    from .commands.validate import validate
    from .components.likelihoods import ClLikelihood, RLikelihood
    from .components.tensor_templates import TensorTemplates

# Imported on first use, so that the command starts without Cobaya or CAMB.
_HOMES = {
    "ClLikelihood": ".components.likelihoods",
    "RLikelihood": ".components.likelihoods",
    "TensorTemplates": ".components.tensor_templates",
    **{
        name: f".commands.{name}"
        for name in ("estimate", "nulls", "plan", "prepare", "simulate", "validate")
    },
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
