"""A request made exact, and its values brought home by a pull or by export tasks."""
