"""Scoring methods on held-out cells and batches."""
