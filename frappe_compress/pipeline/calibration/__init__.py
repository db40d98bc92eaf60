"""Fitting blocks to what layers compute on sample inputs."""
