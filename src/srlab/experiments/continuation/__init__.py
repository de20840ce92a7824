"""Seed-paired continuations of one checkpoint: SR against MS-SR at equal SR-equivalent updates."""
