"""The working mesh: its cells' geometry, its tags, and its refinement."""
