"""COS2A's default model in edition 1, which takes each coarse band to be a plain block mean.

It is here so that its weights predict, and its runs resume, exactly as they were made.
Nothing new builds on it.
"""
