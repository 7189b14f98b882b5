"""Working with cells: reading their labels, and sampling, clustering and searching them."""
