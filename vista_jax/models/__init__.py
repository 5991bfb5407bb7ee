"""Problems: what a model must offer to the solver, and the models that come with the library."""
