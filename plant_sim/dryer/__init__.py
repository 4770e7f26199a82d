"""A wood chip that dries in hot air, after Berner, Scherer and Mönnigmann.

parameters     the chip's constants, and what they may be
grid           10 × 20 × 5 finite volumes, whole or folded by symmetry
equations      the material laws and the balances
truth          the plant: those balances, integrated
reduced        the paper's POD-Galerkin model, and its continuous-discrete Kalman filter
observability  the paper's empirical Gramian
study          the paper's experiments, on this chip
cubature       the smaller model that the firmware is given
"""
