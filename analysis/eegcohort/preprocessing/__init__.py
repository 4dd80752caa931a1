"""From a recording as read to clean signal on the measured channels."""
