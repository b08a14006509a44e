"""A producer, its packages and its keys, written apart from the product's own code; and a way to drive a mirror."""
