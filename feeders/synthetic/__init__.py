"""Synthetic loads and rooftop PV, from synthetic weather."""
