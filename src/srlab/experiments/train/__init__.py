"""Train a state and evaluate it."""
