"""`remeasure`: another CID of the snapshots that a store already has."""

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING

from cidflow.clusters.choice import choose_pool
from cidflow.clusters.config import ClusterLike
from cidflow.core.errors import InputError, unknown
from cidflow.engine.driver import Driver
from cidflow.engine.running import run_to_end
from cidflow.measure.estimators import check_method
from cidflow.measure.quantization import bin_counts
from cidflow.store.layout import StorePath, store_root
from cidflow.store.manifest import Manifest
from cidflow.sweep.plan import Method, Plan

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


def remeasure(
    store: StorePath,
    client: "Client | None" = None,
    *,
    estimator: str = "lz77",
    scan: str = "hilbert",
    bins: int | None = None,
    models: Sequence[str] | None = None,
    workers: int | None = None,
    cluster: ClusterLike | None = None,
    progress: bool = True,
) -> "xr.DataArray":
    """Measure a store's snapshots in another way, and save that as a variable of its results.

    Nothing is simulated, and no model's class is needed. Calling it again computes only what is
    missing, such as the points that the store has gained since.

    Parameters
    ----------
    store
        A store that no driver is running in.
    estimator, scan
        As for `cid`.
    bins
        Quantize the stored positions again, on this many bins a side.
    models
        The labels to measure; by default all, or with `bins` all that have positions.
    client, workers, cluster, progress
        As for `run`.

    Returns
    -------
    The new variable, named after what sets it apart: ``cid_raster``, ``cid_bins128``, ...
    """
    check_method(estimator, scan)
    if bins is not None and not (isinstance(bins, Integral) and bin_counts(bins, 2)[0] > 1):
        raise InputError(f"bins must be a whole number of at least 2, got {bins!r}")
    method, root = Method(estimator, scan, bins and int(bins)), store_root(store)
    if method == Method():
        raise InputError("that is the store's own cid; give another estimator, scan or bins")
    manifest = Manifest.read(root)
    able = [label for label, m in manifest.models.items() if not bins or "positions" in m.fields]
    labels = able if models is None else [models] if isinstance(models, str) else list(models)
    for label in labels:
        if label not in manifest.models:
            raise InputError(f"{root}: {unknown('model', label, manifest.models)}")
    if not labels or set(labels) - set(able):
        raise InputError(
            f"{root}: bins applies only to models of disks, which keep their positions"
        )
    start_pool = choose_pool(client, workers, cluster)
    plan = Plan(
        manifest.control, methods={method.name: method}, stored=tuple(dict.fromkeys(labels))
    )
    return run_to_end(Driver(plan, root), start_pool, progress)[method.name]
