"""Scoring embeddings: beside their PCA, by cell type, and on held-out batches."""
