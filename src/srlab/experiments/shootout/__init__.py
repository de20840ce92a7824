"""Rules against each other at equal sample budgets, on seeds that tuning never saw."""
