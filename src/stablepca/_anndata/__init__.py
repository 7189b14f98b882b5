"""Reading from and writing to an AnnData: inputs, result keys and the stored format."""
