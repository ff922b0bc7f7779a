"""What is minimised: the data, the loss and the budget."""
