"""A result in plain sentences, and the HTML page that holds them. `pl` adds the figures."""
