"""A metric as the store takes it, many at a time."""

Metric = tuple[str, float, int, int]  # key, value, timestamp in ms, step
