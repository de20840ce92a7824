"""The restricted Boltzmann machine."""

from typing import Any

import netket as nk


def rbm(alpha: int, is_complex: bool = True) -> Any:
    """NetKet's RBM with `alpha` hidden units per site. A family's field is one more visible unit."""
    return nk.models.RBM(alpha=alpha, param_dtype=complex if is_complex else float)
