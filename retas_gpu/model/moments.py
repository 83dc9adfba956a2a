"""The sums from which every gradient is made."""

MOMENTS = ("one", "m", "inverse_lag", "log_lag", "s0", "s1", "s0_m", "gap")
"""What back ends sum, times the triggering term: m is the parent's magnitude above mc, the lag
includes c and the gap does not, and s0 and s1 are the statistics of `Profile.terms`."""
