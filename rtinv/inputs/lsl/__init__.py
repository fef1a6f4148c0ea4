"""Lab Streaming Layer. Import it only when it is needed: not every machine has liblsl."""

from rtinv.errors import MissingLibrary

try:
    import pylsl  # noqa: F401
except (ImportError, OSError, RuntimeError):
    raise MissingLibrary(
        "This needs LSL, and its library liblsl is missing: pylsl does not bring it for this kind "
        "of computer. Get it with `conda install -c conda-forge liblsl`, or from the releases of "
        "sccn/liblsl, and name its file in PYLSL_LIB. Files, --board and senders work without it."
    ) from None
