"""The estimators. They validate, delegate and publish attributes."""
