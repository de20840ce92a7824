"""Lattices, Hamiltonians, symmetries, exact answers and networks."""
