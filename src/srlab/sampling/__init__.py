"""Wave functions, named independent streams of batches, and local energies."""
