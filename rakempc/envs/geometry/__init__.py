"""Boxes, lines, lanes and routes."""
