"""A forecast as one page, for readers who are not seismologists."""
