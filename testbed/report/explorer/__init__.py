"""The interactive map of a report. Leaflet draws the map and uPlot the series; both are in ``vendor/``."""
