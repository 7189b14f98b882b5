"""Gene programs: finding them, and reading a stored result."""
