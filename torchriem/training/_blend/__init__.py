"""Kernel ridge heads on several charts of the matrices, blended by cross-validation."""
