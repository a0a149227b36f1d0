"""Spaces, detail spaces, compiled forms and load vectors, all without parameters."""
