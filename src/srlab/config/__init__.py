"""The typed schema of a config, and its loading and validation. Imports no JAX."""
