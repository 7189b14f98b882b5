"""The one fitting path, from a source of cells and batch labels to a fit. Internal."""
