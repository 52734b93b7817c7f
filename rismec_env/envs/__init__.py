"""The Gymnasium face of the model."""
