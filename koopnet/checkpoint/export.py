"""`export_c`, which belongs to `koopnet.deployment`."""

from koopnet.deployment import export_c

__all__ = ["export_c"]
