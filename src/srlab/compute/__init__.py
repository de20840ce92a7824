"""Cores, devices, memory and precision, and the passes over a network's traced program."""
