"""Labels, groups and splits, and the tables that hold them."""
