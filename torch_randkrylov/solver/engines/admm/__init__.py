"""Total variation, sparsity and nonnegativity on a blur, by ADMM."""
