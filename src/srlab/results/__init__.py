"""Loading what a tracked run trained."""
