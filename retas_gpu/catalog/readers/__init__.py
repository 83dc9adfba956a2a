"""Catalog files, recognised by content."""
