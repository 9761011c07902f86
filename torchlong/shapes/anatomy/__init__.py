"""The shape model in which each subject has a whole anatomy of their own."""
