"""One web page of a store's results, which needs no server and no network.

`page` assembles the page from the template in ``web/``. The conclusions come from the sections of
`cidflow.analysis.sections`, and the other modules here supply the remaining parts.
"""
