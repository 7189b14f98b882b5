"""Opening an h5ad or a zarr with its matrices on disk, and writing files that appear only whole."""
