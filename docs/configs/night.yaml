integrand: docs.my_model.hedge
noise_w: gaussian
n: [16, 64, 256]
delta: 1e-3
