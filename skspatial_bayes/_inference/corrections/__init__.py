"""Learned corrections of a forecast, and warps of y."""
