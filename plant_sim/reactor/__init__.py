"""An isothermal tubular reactor with axial dispersion, in which a reactant becomes b of a product.

    ∂x1/∂t = Da ∂²x1/∂z² − v ∂x1/∂z − k0 x1        reactant
    ∂x2/∂t = Da ∂²x2/∂z² − v ∂x2/∂z + b k0 x1      product

Danckwerts' boundaries: the flux v x − Da ∂x/∂z at z = 0 is v times the feed, and ∂x/∂z = 0 at z = L.
Units are metres, seconds and mol/l.
"""
