"""From a user's OpenDSS script to a network of admittances."""
