"""Controls and figures that pages share."""
