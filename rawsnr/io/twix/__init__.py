"""Siemens TWIX files."""
