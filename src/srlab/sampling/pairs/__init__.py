"""The `pairs` model on a CPU: chains, local energies and derivatives from one set of inverses, in Numba."""
