"""The public functions and result classes. They read their arguments, and delegate the rest."""
