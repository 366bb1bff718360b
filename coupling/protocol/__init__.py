"""What a coordinator and the operators say to each other. It is all that they share."""
