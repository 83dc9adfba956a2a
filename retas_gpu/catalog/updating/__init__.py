"""Newer events, joined to those that a catalog already has."""
