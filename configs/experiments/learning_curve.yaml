samples: [1000, 4000, 20000, 60000, 200000]  # the other 7832 labelled pixels are tested
exact: 4000
landmarks: 2000
