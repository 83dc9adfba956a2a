"""Layer 2: the parts of a model. Each owns its formulas, bounds and names."""
