"""A network as a traced program: what it is made of, and faster ways to run it."""
