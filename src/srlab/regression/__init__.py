"""A batch as a centred ridge regression: features, kernel, factorisation and predictions."""
