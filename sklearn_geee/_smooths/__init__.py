"""Smooth terms: their syntax and basis, and the choice of their penalties."""
