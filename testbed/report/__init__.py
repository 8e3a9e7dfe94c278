"""Self-contained HTML reports. Import them late: matplotlib is slow to load."""
