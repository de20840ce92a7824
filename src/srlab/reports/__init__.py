"""Tracked runs in; tables, figures and a page out. Reads the store alone, and imports no JAX."""
