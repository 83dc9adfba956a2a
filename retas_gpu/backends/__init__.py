"""Layer 3: the hot primitives. `portable` defines them; `cpu` and `cuda` fuse them."""
