"""Learning the batch effect, and taking it out."""
