"""Opening, copying and replacing files."""
