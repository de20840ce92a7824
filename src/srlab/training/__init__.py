"""Objectives, the training state and its step, and the NetKet driver on top of them."""
