"""Stability and margins: measured from outside the loop, and computed from models to stand beside them."""
