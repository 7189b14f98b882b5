"""From cells to a fit, by the one path that all callers share, with the batch filter."""
