"""Goodness of fit, and scores on held-out events."""
