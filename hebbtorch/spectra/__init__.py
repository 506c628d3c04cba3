"""The Jacobian of a sampled network as an operator, and its linear algebra.

Throughout, D is τ times the Jacobian, and the eigenvalues that users see are those of 1 + D.

jacobian                    the interface of every Jacobian
of_cells                    the Jacobian A + B J C of a cell on a coupling, and its reduction to V·P coordinates
by_autograd                 the Jacobian of a network with its own `forward`
linearizer                  builds one of those from an equation and a state
eigen, vectors, overlaps    the public calls for eigenvalues and eigenvectors
growth, response            the public calls for transient growth and linear response
radius                      the spectral radius of a matrix
instability                 the number of unstable directions of a fixed point
components                  splits a matrix into its strongly connected components
trust                       how far rounding can move an eigenvalue
decomposing                 eigenvalues from the dense matrix
rightmost, arnoldi, krylov  eigenvalues from products with vectors alone
"""
