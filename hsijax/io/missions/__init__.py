"""Hyperspectral products, with a module for each."""
