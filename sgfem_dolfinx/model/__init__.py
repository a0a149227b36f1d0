"""A problem as users state it, and the same checked against its starting grid."""

from .model import Model

__all__ = ["Model"]
