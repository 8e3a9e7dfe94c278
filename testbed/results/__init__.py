"""Results as tables, and the folders that hold them."""
