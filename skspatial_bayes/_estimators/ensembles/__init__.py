"""Stacking and meta-kriging, which mix the posteriors of other estimators."""
