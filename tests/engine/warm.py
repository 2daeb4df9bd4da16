"""The libraries and kernels that the chaos test's processes are forked with."""

import zarr  # noqa: F401

import cidflow
import cidflow.api.run
from cidflow.models import Abp, Clg, Manna, RandOrg
from tests.helpers import advance, start

for model in Manna(size=8), Clg(size=20), RandOrg(size=8), Abp(size=8):
    cidflow.cid(advance(model, start(model, 0.8, 0), 1).arrays["grid"])
