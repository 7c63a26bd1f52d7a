"""The default variational method: natural-gradient ascent of

    ELBO = E_q[log p(y, θ) − log q(θ)] = log p(y) − KL(q ‖ posterior)

over a Gaussian q with one block for each subject, one for the coefficients and one for log a. A
*cold* fit compares the family's starts, and a *warm* one begins from another fold's fit.
"""
