"""Rewrites convex expressions as linear rows, quadratics and the engine's terms."""
