"""A query's way onto a fit: its genes, its scale, its projection and its labels."""
