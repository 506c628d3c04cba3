"""The Jacobian of a sampled network as an operator, and its linear algebra.

jacobian        what every Jacobian offers
of_cells        A + B J C, and its reduction to V·P coordinates
by_autograd     that of a network with its own `forward`
linearizer      from an equation and a state to one of those
eigen, overlaps, growth     the public questions
radius                      the spectral radius of a matrix
instability                 the count of unstable directions
components, trust           exact structure, and how far rounding can move an eigenvalue
decomposing                 eigenvalues from the matrix
rightmost, arnoldi, krylov  eigenvalues from products alone
"""
