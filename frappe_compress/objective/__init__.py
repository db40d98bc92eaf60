"""How good outputs are: against the dense model's, or against labels."""
