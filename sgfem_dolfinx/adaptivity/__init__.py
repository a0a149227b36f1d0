"""Marking, refining, stopping, and the loop round them."""
