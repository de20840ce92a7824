"""Stochastic reconfiguration for NetKet, with the diagonal shift treated as a statistical filter.

The names in ``__all__`` are the whole public Python interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from srlab.diagnostics.check_rule import check_rule
    from srlab.diagnostics.diagnose import diagnose
    from srlab.physics.networks.local_updates import LocalUpdates
    from srlab.physics.pairs.for_scripts import pairs
    from srlab.regression.step import Step
    from srlab.results.listing import runs
    from srlab.results.loading import load
    from srlab.rules import MARCH, MSSR, SPRING, SR, AutoSR, BaggedSR, WhitenedSR
    from srlab.rules.rule import Rule, Update
    from srlab.store.logger import MLflowLog
    from srlab.training.tdvp import TDVP
    from srlab.training.vmc import VMC

__all__ = [
    "MARCH",
    "MSSR",
    "SPRING",
    "SR",
    "TDVP",
    "VMC",
    "AutoSR",
    "BaggedSR",
    "LocalUpdates",
    "MLflowLog",
    "Rule",
    "Step",
    "Update",
    "WhitenedSR",
    "check_rule",
    "diagnose",
    "load",
    "pairs",
    "runs",
]

# Loaded on first use: importing NetKet takes seconds and reconfigures JAX.
_HOMES = {
    "LocalUpdates": "physics.networks.local_updates",
    "pairs": "physics.pairs.for_scripts",
    "load": "results.loading",
    "runs": "results.listing",
    "TDVP": "training.tdvp",
    "VMC": "training.vmc",
    "diagnose": "diagnostics.diagnose",
    "MLflowLog": "store.logger",
    "Rule": "rules.rule",
    "Update": "rules.rule",
    "Step": "regression.step",
    "check_rule": "diagnostics.check_rule",
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'srlab' has no attribute {name!r}")
    return getattr(import_module(f"srlab.{_HOMES.get(name, 'rules')}"), name)


def __dir__() -> list[str]:
    return __all__
