"""Covariance models. Each gives a Gram matrix, a log-determinant and kriging terms."""
