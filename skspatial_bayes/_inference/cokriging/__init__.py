"""Co-kriging: tune a coregionalised NNGP, and predict all its outputs.

Each output is centred, and divided by the sd of its least-squares residuals, so no step has units.
"""
