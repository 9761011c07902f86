"""Covariates that change between visits, and shift what is measured there."""
