"""The best objective as a function of one block's limit."""
