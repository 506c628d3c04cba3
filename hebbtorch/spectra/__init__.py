"""Linear algebra of a sampled network: eigenvalues, eigenvector overlaps, transient growth."""
