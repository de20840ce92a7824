"""MLflow runs, artifacts, checkpoints and Optuna studies."""
