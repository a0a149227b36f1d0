"""Estimators, marking, the adaptive loop and its results."""
