"""The neighbours from which the ``context`` and ``entropy`` estimators predict a site.

Only sites that come earlier in raster order can serve. They are ranked in two ways, shown here for
the first eight neighbours of the site x in two dimensions::

    by distance           along the front

    .  .  6  .  .         .  .  .  .  .  .  .  .
    8  4  2  3  7         .  .  .  .  2  3  5  7
    5  1  x               8  6  4  1  x

The *front* is the edge of the region that has been read: the sites from the one directly above x up
to x itself. Where only nearest neighbours interact, the front is all that matters, so the same
number of neighbours reaches much further along it.
"""

import itertools

Offset = tuple[int, ...]


def earlier_offsets(ndim: int, radius: int) -> tuple[list[Offset], list[Offset]]:
    """Return the offsets of the earlier sites within `radius` along each axis, nearest first.

    The first list has all of them, and the second only those on the front. In one dimension the two
    are the same.

    >>> by_distance, front = earlier_offsets(2, radius=2)
    >>> by_distance[:4]
    [(0, -1), (-1, 0), (-1, 1), (-1, -1)]
    >>> front[:4]
    [(0, -1), (-1, 0), (-1, 1), (0, -2)]
    """
    cube = itertools.product(range(-radius, radius + 1), repeat=ndim)
    # Tuples compare in raster order. Of two sites at one distance, the later one is ranked first.
    earlier = [offset for offset in cube if offset < (0,) * ndim]
    earlier.sort(key=lambda offset: (sum(step * step for step in offset), [-s for s in offset]))
    directly_above = (-1,) + (0,) * (ndim - 1)
    front = [offset for offset in earlier if ndim == 1 or offset >= directly_above]
    return earlier, front
