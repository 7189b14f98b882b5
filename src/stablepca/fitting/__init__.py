"""From cells to a fit: its options, and the one path that all callers share."""
