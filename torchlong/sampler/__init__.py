"""MCMC-SAEM for any model that meets :class:`.protocol.Model`."""
