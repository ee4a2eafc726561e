"""Control laws: one pure step each, and the controller class that wraps it."""
