"""The equations in linopy, the markets made of them, the boundary and the uncertainty."""
