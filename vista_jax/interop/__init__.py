"""Storage, ArviZ and devices. Optional dependencies load only when they are used."""
