"""What the estimate must know of the data that a script has interpolated into its Functions."""
