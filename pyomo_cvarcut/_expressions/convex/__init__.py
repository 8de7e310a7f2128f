"""Rewrites convex expressions as linear rows, quadratics and convex terms."""
