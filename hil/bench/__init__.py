"""The closed loop: what is played into it, its faults, its clock, and what is written down."""
