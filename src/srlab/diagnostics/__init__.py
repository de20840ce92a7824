"""Held-out metrics, exact population quantities and endpoint statistics."""
