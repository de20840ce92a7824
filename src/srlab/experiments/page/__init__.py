"""The page, tables and plots that experiments share. Reads the store alone, and imports no JAX."""
