"""DynamicEarthNet's satellite images."""
