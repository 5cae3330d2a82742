"""How the maths becomes machine code. `passes` is all that the maths sees of it."""
