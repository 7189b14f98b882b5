"""Scoring an embedding."""
