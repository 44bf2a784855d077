"""The NNGP's matrices, their factors, and products with them."""
