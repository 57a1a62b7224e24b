"""Tables, figures, TensorBoard logs and pages, all rebuilt from stored designs."""
