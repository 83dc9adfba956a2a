"""Layer 5: one file or folder for each thing that a user does with a model."""
