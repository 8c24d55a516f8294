"""The latent NNGP under any likelihood, by expectation propagation (EP).

Each row's likelihood is replaced by a Gaussian *pseudo-datum*, which makes the model the latent
NNGP with known noise. The field's variance is then sigma2 = 1 / delta2.
"""
