"""Layer 1: readers, regions and event selection."""
