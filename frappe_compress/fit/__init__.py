"""Fitting blocks to what layers compute."""
