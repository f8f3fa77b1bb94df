"""A surface inside Sionna's multipath channels."""
