"""From any matrix of cells to per-batch second moments. Internal."""
