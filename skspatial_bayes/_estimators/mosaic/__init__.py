"""The smooth mosaic basis GLMMs."""
