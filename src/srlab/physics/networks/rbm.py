"""The restricted Boltzmann machine."""

import netket as nk
from flax import linen


def rbm(alpha: int, is_complex: bool = True) -> linen.Module:
    """NetKet's RBM with `alpha` hidden units per site. A family's field is one more visible unit."""
    return nk.models.RBM(alpha=alpha, param_dtype=complex if is_complex else float)
