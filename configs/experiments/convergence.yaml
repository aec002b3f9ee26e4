clouds: 100
points: 20
radius_divisors: {S^4: 3, SO(4): 3, SE(3): 3, SPD(3): 3, "G(6,3)": 6, P^5: 6}  # of pi
steps: 16
accuracy: 1.0e-12
