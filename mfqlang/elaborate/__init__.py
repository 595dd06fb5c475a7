"""Tree in, model out: imports, names, parameters, templates and expressions."""
