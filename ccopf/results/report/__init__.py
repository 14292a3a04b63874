"""A result for people: the verdict in words, plots and one HTML page."""
