"""The Ray pool, devices, the compile cache and the Arrow store. Nothing here knows of driving."""
