"""Models in SBML. Only `opening`, `mathml` and `reading` need libSBML."""
