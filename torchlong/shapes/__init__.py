"""Shapes: a geodesic of diffeomorphisms acting on a template (Bône 2018, §3).

They are one :class:`..model.model.Model` of blocks, which ``density.py`` hands to the sampler. Its
flows are too costly for thousands of draws, so inference expands it about each subject's visits:
``factors.py`` has the curve of that expansion, and ``evidence.py`` its outcomes.
"""
