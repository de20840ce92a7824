"""The paper's exact study: a small and a large model at matched noise, and in a matched state."""
