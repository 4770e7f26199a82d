"""An isothermal tubular reactor with axial dispersion, in which each mole of a reactant becomes b moles of a product.

    ∂x1/∂t = Da ∂²x1/∂z² − v ∂x1/∂z − k0 x1        reactant
    ∂x2/∂t = Da ∂²x2/∂z² − v ∂x2/∂z + b k0 x1      product

The boundary conditions are Danckwerts': the flux v x − Da ∂x/∂z at z = 0 is v times the feed's concentration, and
∂x/∂z = 0 at z = L. Units are metres, seconds and mol/l. "The paper" is the one that docs/plants/reactor.md cites, and
equation numbers are its own.

    equations   The parameters, the signals' names, and the two-species model on any discretisation
    galerkin    Two discretisations: a fine one for the simulated plant, and a low-order one for the observer

Of this project, it may import only `plant_sim.plant` and `plant_sim.linear`.
"""
