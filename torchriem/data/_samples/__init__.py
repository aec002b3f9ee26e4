"""Arrays of covariances or signals: their axes, their channels, and joining them."""
