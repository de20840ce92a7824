"""Flax networks for log psi. One with `invariances` promises the same value under those site permutations."""
