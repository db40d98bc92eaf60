"""A user's model: finding its layers, counting their cost, watching and replacing them."""
