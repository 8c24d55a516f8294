"""Settle a low-rank model's knots and residual."""
