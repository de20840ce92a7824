"""Stochastic reconfiguration for NetKet, with the diagonal shift treated as a statistical filter.

The names in ``__all__`` are the whole public Python interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from srlab.diagnostics.diagnose import diagnose
    from srlab.driver import VMC
    from srlab.tracking.logger import MLflowLog
    from srlab.updates import MSSR, SPRING, SR, AutoSR, BaggedSR

__all__ = ["MSSR", "SPRING", "SR", "VMC", "AutoSR", "BaggedSR", "MLflowLog", "diagnose"]

# Loaded on first use: importing NetKet takes seconds and reconfigures JAX.
_HOMES = {"VMC": "driver", "diagnose": "diagnostics.diagnose", "MLflowLog": "tracking.logger"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'srlab' has no attribute {name!r}")
    return getattr(import_module(f"srlab.{_HOMES.get(name, 'updates')}"), name)


def __dir__() -> list[str]:
    return __all__
