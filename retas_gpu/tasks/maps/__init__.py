"""Where a forecast expects its events."""
