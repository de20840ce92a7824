"""An Optuna search over training settings, scored by an endpoint evaluation."""
