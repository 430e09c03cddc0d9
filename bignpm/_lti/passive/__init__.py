"""Passivity of small models."""
