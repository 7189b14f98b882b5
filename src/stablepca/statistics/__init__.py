"""The test of a condition, with samples as the replicates."""
