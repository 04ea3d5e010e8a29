"""One belief a telescope: likelihoods in; a forecast of the path, and how sure it is, out."""
