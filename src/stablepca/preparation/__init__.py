"""Knowing how a matrix of expression is made from counts."""
