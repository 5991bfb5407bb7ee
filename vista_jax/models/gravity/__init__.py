"""The spatiotemporal gravity model of Section 4, and its reusable parts."""
