"""Maximum likelihood: the parameters, the objective, the searches and the standard errors."""
