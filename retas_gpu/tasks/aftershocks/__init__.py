"""From one earthquake to a forecast of its sequence, with no fit of the region."""
