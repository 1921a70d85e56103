"""Henderson's equations, their sparse factor, and the search for the maximum of the residual likelihood."""
