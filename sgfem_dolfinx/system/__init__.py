"""The parametric system on one mesh: all that a method may know of a problem there."""
