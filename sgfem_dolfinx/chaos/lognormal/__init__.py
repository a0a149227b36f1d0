"""All that the paper's method does differently for a log-normal field."""
