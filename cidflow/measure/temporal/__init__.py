"""Order in time: the entropy rate and the entropy production of a film.

A *film* is an array of symbols whose first axis is time. If that is its only axis, it is a
*series*. Both rates come from a model that predicts each site of each frame from what came before:

- The entropy rate is the model's mean code length, −log p.
- The entropy production is the mean code length of the film played backwards, less that of the
  film played forwards. The model is fitted to the forward film.

The model is fitted to one half of the film and scores the other, and then the halves are swapped.
As it has never seen what it scores, a reversible film has no entropy production in the mean,
however poor the model is.

`rates` is the entry point, and turns scores into rates, errors and doubts. `samples` cuts the film
into samples and cross-validates. `features` chooses what a site is predicted from, and `trees` is
the model. `steadiness` tests the assumption that the film shows a steady state.
"""
