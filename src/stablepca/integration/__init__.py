"""Mixing the batches: the batch filter, landmarks and alignment, and corrected expression."""
