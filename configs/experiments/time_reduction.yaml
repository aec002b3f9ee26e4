trials: 15
counts: [4, 10, 100, 1000]
# By radius, the mean time saved in % that Rentmeesters and Absil report for each count.
so3:
  tol: 1.4e-15
  published: {0.25: [4, 5, 3, 5], 0.5: [24, 29, 29, 28], 0.75: [34, 45, 46, 43]}  # radii in pi
spd3:
  tol: 1.0e-10
  published: {1: [1, -13, -30, -33], 2: [21, 5, -17, -21], 3: [38, 27, 10, 6], 4: [58, 43, 27, 25], 5: [70, 56, 42, 36]}
