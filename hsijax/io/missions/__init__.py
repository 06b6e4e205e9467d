"""Hyperspectral products, with a module for each."""

from hsijax.io.reader import Reader

READERS: tuple[Reader, ...] = ()
