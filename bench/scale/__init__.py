"""Measures how real three-node clusters on loopback behave as they grow, and prints Markdown tables."""
