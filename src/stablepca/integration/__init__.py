"""Finding and damping the directions in which batches differ. Arrays only. Internal."""
