"""Shapes: a geodesic of diffeomorphisms acting on a template (Bône 2018, §3).

A fitted shape model is a :class:`..model.model.Model` of each visit's stage and sources, which
``factors.py`` makes. Its sampler still has a density of its own, in ``sampling``.
"""
