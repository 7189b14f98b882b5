"""An AnnData's embeddings, set beside its PCA."""
