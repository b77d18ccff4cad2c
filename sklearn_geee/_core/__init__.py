"""The paper's estimator, with families and weights. It imports no other package of ours."""
