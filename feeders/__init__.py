"""All that speaks OpenDSS, with the bundled feeder and the synthetic loads."""
