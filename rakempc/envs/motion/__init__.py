"""How the ego and the other road users move."""
