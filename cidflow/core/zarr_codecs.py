"""A check that reading somebody else's Zarr array cannot run their code.

An array's metadata names the codecs that decode its chunks, and numcodecs has one that unpickles.
The arrays of a store need no check, since cidflow decodes those without reading their metadata.
"""

from typing import Any

from cidflow.core.errors import InputError

_CODEC_KEYS = ("codecs", "compressor", "filters")


def refuse_pickle(metadata: Any, is_codec: bool = False) -> None:
    """Raise InputError if the metadata of an array or a group names the pickle codec.

    The search is recursive. `is_codec` says whether `metadata` lies under a key that lists codecs.
    """
    if isinstance(metadata, dict):
        for key, value in metadata.items():
            refuse_pickle(value, is_codec or key in _CODEC_KEYS)
    elif isinstance(metadata, list | tuple):
        for value in metadata:
            refuse_pickle(value, is_codec)
    elif is_codec and isinstance(metadata, str) and "pickle" in metadata.lower():
        raise InputError(
            "an array is stored with the pickle codec, which can run any code when it is read; "
            "if you trust the data, open it with Zarr and save it with another codec"
        )
