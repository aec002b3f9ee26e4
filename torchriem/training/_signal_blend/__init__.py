"""Ridge heads behind several front ends, stacked by cross-validation."""
