"""The tables of the five papers: a module for each, with its `TABLES`."""
