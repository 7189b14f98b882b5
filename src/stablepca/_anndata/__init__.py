"""Reading from an AnnData and writing to it, in the stored format."""
