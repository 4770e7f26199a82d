"""Floating-point synthesis: loop shaping, Kalman gains, order reduction. Systems in, systems out."""
