"""A model as the sampler sees it, with what a fit needs around that: modes, steps and starts."""
