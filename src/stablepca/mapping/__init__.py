"""Placing a query in a stored fit."""
