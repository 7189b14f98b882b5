"""Labelling a query's cells from a reference."""
