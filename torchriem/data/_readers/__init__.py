"""One reader for each format, and the table that picks it."""
