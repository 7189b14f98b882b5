"""Finding similar cells, by search and by clustering."""
