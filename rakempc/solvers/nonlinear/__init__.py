"""Nonlinear problems on a tree, and the interior point method that solves them."""
