"""Simulated catalogs and forecasts."""
