"""Temperatures in a pulp digester's co-current zone: two coupled transport equations.

    ∂Tf/∂t = −vf ∂Tf/∂z + df (Tc − Tf) − kf Tf     liquor
    ∂Tc/∂t = −vc ∂Tc/∂z + dc (Tf − Tc)             chips

The height z runs from 0, where steam sets both temperatures, to 1. Parameters are a minute; every
model that leaves this package is in seconds.
"""
