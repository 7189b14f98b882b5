"""A query's way onto a fit: its scale, its genes, its projection, its alignment and its labels."""
