"""The steps of `MixtureFilter`, which run a Gaussian filter's parts on each component."""
