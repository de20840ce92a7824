"""Hamiltonians, lattices, field families and exact energies."""
