"""Layer 6: the command line, reports, plots and files."""
