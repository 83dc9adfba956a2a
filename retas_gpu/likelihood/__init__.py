"""Layer 4: the likelihood, written once against the array API."""
