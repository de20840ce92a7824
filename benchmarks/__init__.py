"""Speed, memory and soak runs. They are timed or long, so they are not tests."""
