"""For those that still import these from here, and not from the package."""

from sbi_dmri.io.gradients import Tables, read_protocol, write_protocol

__all__ = ["Tables", "read_protocol", "write_protocol"]
