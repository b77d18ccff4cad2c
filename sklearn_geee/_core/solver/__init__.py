"""Finding the root of the estimating equation S(θ) = 0, from sums over blocks alone.

    solve               the algorithm from start to end, with its fallbacks; read this first
    problem             the panel prepared for solving, and the fit of its mean
    iteration           the loop and its stopping rule
    newton              the step θ ← θ + B⁻¹S
    descent             the same step with a line search, for where there is a loss
    working_covariance  the estimates of σ² and of the correlation parameters α
    variance            the variance functions A
    warm_start          the start from a subsample of clusters, for large panels

A function that returns `Passes[...]` is a generator. It yields the jobs that it needs summed over
the blocks and is sent their sums, so that all expectiles can share each pass over the data.
"""
