"""Processes, devices, workers and Slurm."""
