"""Train, then sweep the shift, tune it and ablate MS-SR at each diagnosed checkpoint."""
