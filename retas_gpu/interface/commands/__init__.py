"""The commands of `retas`, each a thin layer over the Python interface."""
