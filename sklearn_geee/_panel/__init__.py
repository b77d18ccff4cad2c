"""Validated arrays, ordered by cluster and time and cut into blocks of whole clusters."""
