"""The growth rate of the cost and its derivatives."""
