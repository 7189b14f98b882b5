"""What is kept in an AnnData: reading the inputs, the typed records of results, and writing."""
