"""Inverse-probability weights for dropout."""
