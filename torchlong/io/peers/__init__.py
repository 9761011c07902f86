"""The files of Deformetrica and Leaspy."""
