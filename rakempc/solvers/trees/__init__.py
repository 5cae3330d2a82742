"""Trees, and the orders in which to visit or contract them."""
