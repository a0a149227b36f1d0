"""Problem files, mesh files, checkpoints and output folders."""
