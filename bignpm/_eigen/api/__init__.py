"""The way in: a request is checked, and handed to the solver that it needs."""
