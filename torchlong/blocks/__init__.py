"""The blocks that a model is made of. No kind of block imports another."""
