"""The triggering terms. Their sum is φ."""
