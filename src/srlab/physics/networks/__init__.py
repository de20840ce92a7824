"""Flax networks for log psi.

A network may declare `invariances`, the site permutations under which it keeps its value, and `has_only_signs`, if it is
real up to a sign. It offers fast moves as a `LocalUpdates`.
"""
