"""Free pair amplitudes: the wave function, and the mean-field states that it starts from."""
