"""A run as plain data: its samples, and the description that a stored run keeps beside them."""
