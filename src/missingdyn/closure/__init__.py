"""The method of Jiang and Harlim (arXiv:1905.08082): close a system by a conditional expectation.

    dx = a(x, y) dt + b(x, y) dW,   with the equation of y unknown                    (1)
    dx = E[a | z] dt + E[b bᵀ | z]^½ dW,   with z(t) = (x(t−m..t), y(t−n..t−1))       (2, 3)

The memory in z plays the part of the Mori-Zwanzig memory term. Read `delay_vector` for z, `bases`
for its features, `regression` for the kernel embedding, `fit`, and then `run`.
"""
