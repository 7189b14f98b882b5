"""A result's verdict, and the HTML page that holds it."""
