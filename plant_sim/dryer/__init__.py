"""A wood chip that dries in hot air.

Units are SI. Temperatures are in kelvin, and moisture is in kg of water per kg of dry wood. A state vector has every
node's moisture, then every node's temperature. "The paper" is the one by Berner, Scherer and Mönnigmann that
docs/plants/dryer.md cites, and equation numbers are its own.

    parameters      The chip's constants, and their physical limits
    grid            10 × 20 × 5 finite volumes, whole or folded by symmetry
    equations       The material properties, and the balances of water and heat
    integrator      The integration of those balances over time
    simulation      The simulated plant that the rig steps, and its outputs
    reduced         The paper's reduced model, by proper orthogonal decomposition (POD) and Galerkin projection
    kalman          The paper's extended Kalman filter on that model
    observability   The paper's empirical observability Gramian
    study           The paper's experiments, repeated on this chip
    cubature        The smaller model that the firmware's estimator is designed from

Of this project, it may import only `plant_sim.plant`.
"""
