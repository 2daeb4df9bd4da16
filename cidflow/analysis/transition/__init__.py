"""Finding phase transitions in curves of CID against a control parameter.

A *bend* is any local departure of a curve from a smooth background: a step, a kink, a cusp or a
dip. A bend that is narrower than the grid of control values is *sharp*, and counts as a
transition. A wider one is *rounded*. To follow the method, read the modules in this order:

`scaled_curve`
    One curve, with the standard error of each point.
`bend_models`
    The functional forms that a bend may have.
`evidence`
    The Bayes factor of a bend over the smooth background.
`search`
    The posterior of a bend's form, width and location, and the search for all bends.
`detect`
    The verdict on each bend, as a `finding.Finding`.
`locate`, `scaling`, `phase_diagram`
    The public functions, which take and return Datasets.

Every tuned number is in `thresholds`.
"""
