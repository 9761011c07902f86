"""The version, kept here and not in the metadata so that a checkout runs without being installed."""

VERSION = "0.2.0"
