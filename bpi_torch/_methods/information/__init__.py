"""Estimators of the information that variables share, and of divergences between samples."""
