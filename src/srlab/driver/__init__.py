"""The NetKet driver."""

from srlab.driver.vmc import VMC

__all__ = ["VMC"]
