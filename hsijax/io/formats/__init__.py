"""Containers, which know no product by name."""
