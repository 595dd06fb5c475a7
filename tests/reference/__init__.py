"""Independent methods that the solver is compared with. They import nothing from mfqlang."""
