"""Following the feeder when lines open and close. ``tracker.py`` is the way in."""
