"""A race against the clock, on problems whose ground-state energy is known."""
