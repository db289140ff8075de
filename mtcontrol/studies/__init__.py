"""Work that needs both design and simulation."""
