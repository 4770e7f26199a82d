"""Temperatures in a pulp digester's co-current zone: two coupled transport equations.

    ∂Tf/∂t = −vf ∂Tf/∂z + df (Tc − Tf) − kf Tf     free liquor
    ∂Tc/∂t = −vc ∂Tc/∂z + dc (Tf − Tc)             chips

The height z runs from 0, where steam sets both temperatures, to 1 at the outlet. Temperatures are deviations from the
operating point, in kelvin. The parameters are per minute, but every model that leaves this package is in seconds.
"The paper" is the one that docs/plants/digester.md cites, and equation numbers are its own.

    equations        The parameters, and the exact frequency response
    discretisation   From a spatial discretisation to a state-space model
    simulation       The simulated plant, by discontinuous Galerkin elements
    collocation      The low-order design model, by orthogonal collocation

Of this project, it may import only `plant_sim.plant` and `plant_sim.linear`.
"""
