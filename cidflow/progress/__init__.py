"""How far a sweep has got, what the rest will cost, and how both are shown."""
