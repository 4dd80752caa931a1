"""File formats. Modules in this folder are discovered automatically; each lists its `FileFormat` in ``FORMATS``."""
