"""How much each layer matters, and what it would lose at each rank."""
