import pytest


def long(*values):
    """A case that `make test` leaves to `make soak`."""
    return pytest.param(*values, marks=pytest.mark.soak)
